# Alerts on the chart's backup CronJob, from the series of kube-state-metrics. They hold for any schedule.
groups:
  - name: oadr-broker-backup
    rules:
      # The wait is longer than the Job's deadline of two hours, so a backup that is still running does not count.
      - alert: OadrBackupFailed
        expr: |-
          max by (namespace, cronjob) (kube_cronjob_status_last_schedule_time{cronjob="oadr-broker-backup"})
          unless
          max by (namespace, cronjob) (kube_cronjob_status_last_successful_time{cronjob="oadr-broker-backup"})
          >= max by (namespace, cronjob) (kube_cronjob_status_last_schedule_time{cronjob="oadr-broker-backup"})
        for: 130m
        labels: {severity: warning}
        annotations:
          summary: "The last scheduled backup did not succeed."

      # A whole day, so that it does not matter in which time zone kube-state-metrics reads the schedule.
      - alert: OadrBackupOverdue
        expr: |-
          time() - max by (namespace, cronjob) (kube_cronjob_next_schedule_time{cronjob="oadr-broker-backup"}) > 86400
          or max by (namespace, cronjob) (kube_cronjob_spec_suspend{cronjob="oadr-broker-backup"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Backups are suspended, or one that was due a day ago has not started."

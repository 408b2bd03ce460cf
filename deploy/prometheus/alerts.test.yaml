# promtool test rules alerts.test.yaml: each alert stays quiet in one case, and fires in the next.
rule_files: [alerts.yaml, backup-alerts.yaml]
tests:
  - name: "OadrBrokerDown: one live process is enough"
    interval: 1m
    input_series:
      - series: 'up{job="oadr-broker", instance="a"}'
        values: 0x60
      - series: 'up{job="oadr-broker", instance="b"}'
        values: 1x10 0x50
    alert_rule_test:
      - {alertname: OadrBrokerDown, eval_time: 10m, exp_alerts: []}
      - alertname: OadrBrokerDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No process of the broker answers Prometheus."}

  - name: "OadrProcessDown: a restart is not an outage"
    interval: 1m
    input_series:
      - series: 'up{job="oadr-broker", instance="a"}'
        values: 1 0 0 0 1x10 0x20
    alert_rule_test:
      - {alertname: OadrProcessDown, eval_time: 3m, exp_alerts: []}
      - alertname: OadrProcessDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: oadr-broker, instance: a, severity: warning}
            exp_annotations: {summary: "a does not answer Prometheus."}

  - name: "OadrStoreDown: one process that cannot write is enough"
    interval: 1m
    input_series:
      - series: 'oadr_broker_store_up{job="oadr-broker", instance="a"}'
        values: 1x30
      - series: 'oadr_broker_store_up{job="oadr-broker", instance="b"}'
        values: 1x10 0x20
    alert_rule_test:
      - {alertname: OadrStoreDown, eval_time: 10m, exp_alerts: []}
      - alertname: OadrStoreDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: critical}
            exp_annotations: {summary: "A process cannot write to Redis, so schools are told to retry."}

  - name: "OadrStoreDiskFailing: at once"
    interval: 1m
    input_series:
      - series: 'oadr_broker_store_disk_failing{job="oadr-broker", instance="a"}'
        values: 0x10 1x5
    alert_rule_test:
      - {alertname: OadrStoreDiskFailing, eval_time: 10m, exp_alerts: []}
      - alertname: OadrStoreDiskFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: critical}
            exp_annotations: {summary: "Redis cannot write to its disk, which is probably full."}

  - name: "OadrDiskFilling: a rewrite of the log takes room only for a while"
    interval: 1m
    input_series:
      - series: 'oadr_broker_data_disk_size_bytes{job="oadr-broker", instance="a"}'
        values: 1000x30
      - series: 'oadr_broker_data_disk_free_bytes{job="oadr-broker", instance="a"}'
        values: 300 50 50 300x7 50x20
    alert_rule_test:
      - {alertname: OadrDiskFilling, eval_time: 2m, exp_alerts: []}
      - alertname: OadrDiskFilling
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: warning}
            exp_annotations: {summary: "Only 5% of the embedded server's disk is free."}

  - name: "OadrOpenFilesHigh: each process has its own limit"
    interval: 1m
    input_series:
      - series: 'oadr_broker_open_files_limit{job="oadr-broker", instance="a", process="main"}'
        values: 1000x30
      - series: 'oadr_broker_open_files{job="oadr-broker", instance="a", process="main"}'
        values: 300x30
      - series: 'oadr_broker_open_files_limit{job="oadr-broker", instance="a", process="downstream-1"}'
        values: 1000x30
      - series: 'oadr_broker_open_files{job="oadr-broker", instance="a", process="downstream-1"}'
        values: 700x10 900x20
    alert_rule_test:
      - {alertname: OadrOpenFilesHigh, eval_time: 10m, exp_alerts: []}
      - alertname: OadrOpenFilesHigh
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: oadr-broker, instance: a, process: downstream-1, severity: warning}
            exp_annotations: {summary: "downstream-1 of a has used 90% of its limit on open files."}

  - name: "OadrNoLeader: a standby takes over, and then dies too"
    interval: 1m
    input_series:
      - series: 'oadr_broker_leader{job="oadr-broker", instance="a"}'
        values: 1x5 0x30
      - series: 'oadr_broker_leader{job="oadr-broker", instance="b"}'
        values: 0x6 1x10 0x20
      - series: 'oadr_broker_store_up{job="oadr-broker"}'
        values: 1x40
    alert_rule_test:
      - {alertname: OadrNoLeader, eval_time: 10m, exp_alerts: []}
      - alertname: OadrNoLeader
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: critical}
            exp_annotations: {summary: "No upstream process is running, so no event arrives."}

  - name: "OadrUtilityDown: leaving the utility on purpose is no fault"
    interval: 1m
    input_series:
      - series: 'oadr_broker_utility_up{job="oadr-broker"}'
        values: 0x30
      - series: 'oadr_broker_utility_left{job="oadr-broker"}'
        values: 1x10 0x20
    alert_rule_test:
      - {alertname: OadrUtilityDown, eval_time: 10m, exp_alerts: []}
      - alertname: OadrUtilityDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: critical}
            exp_annotations: {summary: "The utility does not answer, or the broker is not registered with it."}

  - name: "OadrUtilityRefuses: only while the link itself is up"
    interval: 1m
    input_series:
      - series: 'oadr_broker_utility_failing{job="oadr-broker", duty="reports"}'
        values: 1x60
      - series: 'oadr_broker_utility_up{job="oadr-broker"}'
        values: 0x20 1x40
    alert_rule_test:
      - {alertname: OadrUtilityRefuses, eval_time: 20m, exp_alerts: []}
      - alertname: OadrUtilityRefuses
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: oadr-broker, duty: reports, severity: warning}
            exp_annotations: {summary: "The utility is not taking the broker's reports."}

  - name: "OadrRefusalUnsent: at once, and for a quarter of an hour"
    interval: 1m
    input_series:
      - series: 'oadr_broker_unsent_refusals_total{job="oadr-broker"}'
        values: 0x10 1x30
    alert_rule_test:
      - {alertname: OadrRefusalUnsent, eval_time: 10m, exp_alerts: []}
      - alertname: OadrRefusalUnsent
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: critical}
            exp_annotations: {summary: "The broker will not serve an event, and has no way to tell the utility."}
      - {alertname: OadrRefusalUnsent, eval_time: 30m, exp_alerts: []}

  - name: "OadrShortfall: before the event starts"
    interval: 1m
    input_series:
      - series: 'oadr_broker_shortfall_watts{job="oadr-broker", program="shed", phase="coming"}'
        values: 0x10 500000x10
      - series: 'oadr_broker_shortfall_watts{job="oadr-broker", program="shed", phase="running"}'
        values: 0x20
    alert_rule_test:
      - {alertname: OadrShortfall, eval_time: 10m, exp_alerts: []}
      - alertname: OadrShortfall
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: oadr-broker, program: shed, severity: critical}
            exp_annotations: {summary: "shed is 500kW short of an event's target."}

  - name: "OadrUnderDelivery: a twentieth is tolerated, a fifth is not"
    interval: 1m
    input_series:
      - series: 'oadr_broker_undelivered_watts{job="oadr-broker", program="shed"}'
        values: 50000x30 200000x30
      - series: 'oadr_broker_asked_watts{job="oadr-broker", program="shed", phase="running"}'
        values: 1000000x60
    alert_rule_test:
      - {alertname: OadrUnderDelivery, eval_time: 30m, exp_alerts: []}
      - alertname: OadrUnderDelivery
        eval_time: 55m
        exp_alerts:
          - exp_labels: {job: oadr-broker, program: shed, severity: warning}
            exp_annotations: {summary: "The load of shed is 200kW above an event's target."}

  - name: "OadrSchoolsOffline: unregistered schools do not count"
    interval: 1m
    input_series:
      - series: 'oadr_broker_schools{job="oadr-broker", program="shed", state="offline"}'
        values: 5x20 20x20
      - series: 'oadr_broker_schools{job="oadr-broker", program="shed", state="online"}'
        values: 95x20 80x20
      - series: 'oadr_broker_schools{job="oadr-broker", program="shed", state="unregistered"}'
        values: 900x40
    alert_rule_test:
      - {alertname: OadrSchoolsOffline, eval_time: 20m, exp_alerts: []}
      - alertname: OadrSchoolsOffline
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: oadr-broker, program: shed, severity: warning}
            exp_annotations: {summary: "20% of the registered schools of shed are offline."}

  - name: "OadrTelemetryMissing: only for a programme with schools online"
    interval: 1m
    input_series:
      - series: 'oadr_broker_telemetry_coverage_ratio{job="oadr-broker", program="shed"}'
        values: 0.5x100
      - series: 'oadr_broker_schools{job="oadr-broker", program="shed", state="online"}'
        values: 0x40 10x60
    alert_rule_test:
      - {alertname: OadrTelemetryMissing, eval_time: 40m, exp_alerts: []}
      - alertname: OadrTelemetryMissing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {job: oadr-broker, program: shed, severity: warning}
            exp_annotations: {summary: "Only 50% of the schools of shed report in time."}

  - name: "OadrDispatchSlow: a quick event, then a slow one"
    interval: 1m
    input_series:
      - series: 'oadr_broker_dispatch_latency_seconds_count{job="oadr-broker"}'
        values: 0x5 1x15 2x10
      - series: 'oadr_broker_dispatch_latency_seconds_bucket{job="oadr-broker", le="15.0"}'
        values: 0x5 1x26
    alert_rule_test:
      - {alertname: OadrDispatchSlow, eval_time: 15m, exp_alerts: []}
      - alertname: OadrDispatchSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: warning}
            exp_annotations: {summary: "An event took more than 15 seconds to reach the schools."}

  - name: "OadrSplitsWaiting: the other queue has its own alert"
    interval: 1m
    input_series:
      - series: 'oadr_broker_queue_age_seconds{job="oadr-broker", queue="split"}'
        values: 1x10 60+60x10
      - series: 'oadr_broker_queue_age_seconds{job="oadr-broker", queue="roll-up"}'
        values: 200x20
    alert_rule_test:
      - {alertname: OadrSplitsWaiting, eval_time: 10m, exp_alerts: []}
      - alertname: OadrSplitsWaiting
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: critical}
            exp_annotations: {summary: "Events are waiting to be dispatched."}

  - name: "OadrRollUpsWaiting: a backlog that keeps growing"
    interval: 1m
    input_series:
      - series: 'oadr_broker_queue_age_seconds{job="oadr-broker", queue="roll-up"}'
        values: 0+60x20
    alert_rule_test:
      - {alertname: OadrRollUpsWaiting, eval_time: 8m, exp_alerts: []}
      - alertname: OadrRollUpsWaiting
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: warning}
            exp_annotations: {summary: "Roll-ups and settlements are falling behind."}

  - name: "OadrNoticesWaiting: not for a burst"
    interval: 1m
    input_series:
      - series: 'oadr_broker_unsent_notices{job="oadr-broker", channel="email"}'
        values: 0 3500 0x7 3500x10
    alert_rule_test:
      - {alertname: OadrNoticesWaiting, eval_time: 8m, exp_alerts: []}
      - alertname: OadrNoticesWaiting
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: warning, channel: email}
            exp_annotations: {summary: "Notices by the email channel are not getting through."}

  - name: "OadrNoticesFailed: not for a retry"
    interval: 1m
    input_series:
      - series: 'oadr_broker_notices_total{job="oadr-broker", channel="email", outcome="retried"}'
        values: 0+1x20
      - series: 'oadr_broker_notices_total{job="oadr-broker", channel="email", outcome="failed"}'
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: OadrNoticesFailed, eval_time: 8m, exp_alerts: []}
      - alertname: OadrNoticesFailed
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: warning, channel: email}
            exp_annotations: {summary: "A notice by the email channel was refused, or went stale unsent."}

  - name: "OadrJobSetAside: by kind"
    interval: 1m
    input_series:
      - series: 'oadr_broker_set_aside_jobs{job="oadr-broker", kind="settle"}'
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: OadrJobSetAside, eval_time: 10m, exp_alerts: []}
      - alertname: OadrJobSetAside
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: oadr-broker, kind: settle, severity: warning}
            exp_annotations: {summary: "A settle job keeps failing."}

  - name: "OadrManyErrors: one in a hundred, then one in five"
    interval: 1m
    input_series:
      - series: 'oadr_broker_errors_total{job="oadr-broker", face="downstream", code="463"}'
        values: 0+10x30 500+200x40
      - series: 'oadr_broker_messages_received_total{job="oadr-broker", face="downstream"}'
        values: 0+1000x71
    alert_rule_test:
      - {alertname: OadrManyErrors, eval_time: 30m, exp_alerts: []}
      - alertname: OadrManyErrors
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: warning}
            exp_annotations: {summary: "More than one request in twenty from the schools is refused."}

  - name: "OadrTokensRefused: a few slips, then one a minute"
    interval: 1m
    input_series:
      - series: 'oadr_broker_tokens_total{job="oadr-broker", outcome="refused"}'
        values: 0x4 5x34 6+1x40
    alert_rule_test:
      - {alertname: OadrTokensRefused, eval_time: 30m, exp_alerts: []}
      - alertname: OadrTokensRefused
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: warning}
            exp_annotations: {summary: "An OpenADR 3 client keeps giving a wrong ID or secret."}

  - name: "OadrCertificateExpiring: 21 days ahead"
    interval: 1m
    input_series:
      - series: 'oadr_broker_certificate_expiry_timestamp_seconds{job="oadr-broker", setting="upstream.tls.cert"}'
        values: 1815600x60
    alert_rule_test:
      - {alertname: OadrCertificateExpiring, eval_time: 19m, exp_alerts: []}
      - alertname: OadrCertificateExpiring
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: oadr-broker, setting: upstream.tls.cert, severity: warning}
            exp_annotations: {summary: "The certificate of upstream.tls.cert expires within 21 days."}

  - name: "OadrCertificateExpiringNow: 3 days ahead"
    interval: 1m
    input_series:
      - series: 'oadr_broker_certificate_expiry_timestamp_seconds{job="oadr-broker", setting="upstream.tls.cert"}'
        values: 260400x60
    alert_rule_test:
      - {alertname: OadrCertificateExpiringNow, eval_time: 19m, exp_alerts: []}
      - alertname: OadrCertificateExpiringNow
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: oadr-broker, setting: upstream.tls.cert, severity: critical}
            exp_annotations: {summary: "The certificate of upstream.tls.cert expires within 3 days, or has expired."}

  - name: "OadrActivationsShort: only near the period's end"
    interval: 1m
    input_series:
      - series: 'oadr_broker_period_activations{job="oadr-broker", program="shed"}'
        values: 1x200
      - series: 'oadr_broker_period_required_activations{job="oadr-broker", program="shed"}'
        values: 2x200
      - series: 'oadr_broker_period_remaining_seconds{job="oadr-broker", program="shed"}'
        values: 1214400-60x200
    alert_rule_test:
      - {alertname: OadrActivationsShort, eval_time: 79m, exp_alerts: []}
      - alertname: OadrActivationsShort
        eval_time: 150m
        exp_alerts:
          - exp_labels: {job: oadr-broker, program: shed, severity: info}
            exp_annotations: {summary: "shed has had too few events, and its period ends within 14 days."}

  - name: "OadrPolicyRefused: not for a slip that is soon mended"
    interval: 1m
    input_series:
      - series: 'oadr_broker_policy_refused{job="oadr-broker", instance="a"}'
        values: 0 1 1 0 0 1x10
    alert_rule_test:
      - {alertname: OadrPolicyRefused, eval_time: 7m, exp_alerts: []}
      - alertname: OadrPolicyRefused
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: oadr-broker, severity: warning}
            exp_annotations: {summary: "A changed policy was refused. The old one is in force, and a restart would fail."}

  - name: "OadrMetersInDoubt: not for a fault that passes"
    interval: 1m
    input_series:
      - series: 'oadr_broker_meters_in_doubt{job="oadr-broker", cause="frozen"}'
        values: 1x30 0x10 2x90
    alert_rule_test:
      - {alertname: OadrMetersInDoubt, eval_time: 70m, exp_alerts: []}
      - alertname: OadrMetersInDoubt
        eval_time: 110m
        exp_alerts:
          - exp_labels: {job: oadr-broker, cause: frozen, severity: warning}
            exp_annotations: {summary: "Meters in doubt as frozen: 2. Their schools cannot be paid."}

  - name: "OadrBackupFailed: not while one runs, nor after one that succeeded"
    interval: 5m
    input_series:
      - series: 'kube_cronjob_status_last_schedule_time{namespace="dr", cronjob="oadr-broker-backup"}'
        values: 0x47 14400x48
      - series: 'kube_cronjob_status_last_successful_time{namespace="dr", cronjob="oadr-broker-backup"}'
        values: _x22 6600x80
    alert_rule_test:
      - {alertname: OadrBackupFailed, eval_time: 100m, exp_alerts: []}
      - {alertname: OadrBackupFailed, eval_time: 200m, exp_alerts: []}
      - {alertname: OadrBackupFailed, eval_time: 360m, exp_alerts: []}
      - alertname: OadrBackupFailed
        eval_time: 380m
        exp_alerts:
          - exp_labels: {namespace: dr, cronjob: oadr-broker-backup, severity: warning}
            exp_annotations: {summary: "The last scheduled backup did not succeed."}

  - name: "OadrBackupFailed: also the very first"
    interval: 5m
    input_series:
      - series: 'kube_cronjob_status_last_schedule_time{namespace="dr", cronjob="oadr-broker-backup"}'
        values: 0x40
    alert_rule_test:
      - {alertname: OadrBackupFailed, eval_time: 120m, exp_alerts: []}
      - alertname: OadrBackupFailed
        eval_time: 140m
        exp_alerts:
          - exp_labels: {namespace: dr, cronjob: oadr-broker-backup, severity: warning}
            exp_annotations: {summary: "The last scheduled backup did not succeed."}

  - name: "OadrBackupOverdue: a day after it was due"
    interval: 5m
    input_series:
      - series: 'kube_cronjob_next_schedule_time{namespace="dr", cronjob="oadr-broker-backup"}'
        values: 0x320
      - series: 'kube_cronjob_spec_suspend{namespace="dr", cronjob="oadr-broker-backup"}'
        values: 0x320
    alert_rule_test:
      - {alertname: OadrBackupOverdue, eval_time: 24h, exp_alerts: []}
      - alertname: OadrBackupOverdue
        eval_time: 26h
        exp_alerts:
          - exp_labels: {namespace: dr, cronjob: oadr-broker-backup, severity: warning}
            exp_annotations: {summary: "Backups are suspended, or one that was due a day ago has not started."}

  - name: "OadrBackupOverdue: suspended for longer than a repair takes"
    interval: 5m
    input_series:
      - series: 'kube_cronjob_spec_suspend{namespace="dr", cronjob="oadr-broker-backup"}'
        values: 1x20
    alert_rule_test:
      - {alertname: OadrBackupOverdue, eval_time: 50m, exp_alerts: []}
      - alertname: OadrBackupOverdue
        eval_time: 70m
        exp_alerts:
          - exp_labels: {namespace: dr, cronjob: oadr-broker-backup, severity: warning}
            exp_annotations: {summary: "Backups are suspended, or one that was due a day ago has not started."}

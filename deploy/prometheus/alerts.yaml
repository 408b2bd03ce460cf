# docs/monitoring.md says what to do for each alert. The broker must be scraped as the job "oadr-broker".
# Rules aggregate away the instance, so that a change of leader does not restart their wait.
groups:
  - name: oadr-broker
    rules:
      - alert: OadrBrokerDown
        expr: absent(up{job="oadr-broker"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No process of the broker answers Prometheus."

      - alert: OadrProcessDown
        expr: up{job="oadr-broker"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: OadrStoreDown
        expr: min by (job) (oadr_broker_store_up{job="oadr-broker"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A process cannot write to Redis, so schools are told to retry."

      - alert: OadrStoreDiskFailing
        expr: max by (job) (oadr_broker_store_disk_failing{job="oadr-broker"}) == 1
        labels: {severity: critical}
        annotations:
          summary: "Redis cannot write to its disk, which is probably full."

      - alert: OadrDiskFilling
        expr: |-
          min by (job) (oadr_broker_data_disk_free_bytes{job="oadr-broker"} / oadr_broker_data_disk_size_bytes{job="oadr-broker"}) < 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the embedded server's disk is free."

      - alert: OadrOpenFilesHigh
        expr: oadr_broker_open_files{job="oadr-broker"} / oadr_broker_open_files_limit{job="oadr-broker"} > 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.process }} of {{ $labels.instance }} has used {{ $value | humanizePercentage }} of its limit on open files."

      - alert: OadrNoLeader
        expr: |-
          sum by (job) (oadr_broker_leader{job="oadr-broker"}) == 0
          and min by (job) (oadr_broker_store_up{job="oadr-broker"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No upstream process is running, so no event arrives."

      - alert: OadrUtilityDown
        expr: |-
          max by (job) (oadr_broker_utility_up{job="oadr-broker"}) == 0
          unless max by (job) (oadr_broker_utility_left{job="oadr-broker"}) == 1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "The utility does not answer, or the broker is not registered with it."

      - alert: OadrUtilityRefuses
        expr: |-
          max by (job, duty) (oadr_broker_utility_failing{job="oadr-broker", duty!="link"}) == 1
          and on (job) max by (job) (oadr_broker_utility_up{job="oadr-broker"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The utility is not taking the broker's {{ $labels.duty }}."

      - alert: OadrRefusalUnsent
        expr: sum by (job) (increase(oadr_broker_unsent_refusals_total{job="oadr-broker"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The broker will not serve an event, and has no way to tell the utility."

      - alert: OadrShortfall
        expr: sum by (job, program) (oadr_broker_shortfall_watts{job="oadr-broker"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.program }} is {{ $value | humanize }}W short of an event's target."

      - alert: OadrUnderDelivery
        expr: |-
          sum by (job, program) (oadr_broker_undelivered_watts{job="oadr-broker"})
          > 0.1 * sum by (job, program) (oadr_broker_asked_watts{job="oadr-broker", phase="running"})
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "The load of {{ $labels.program }} is {{ $value | humanize }}W above an event's target."

      - alert: OadrSchoolsOffline
        expr: |-
          sum by (job, program) (oadr_broker_schools{job="oadr-broker", state="offline"})
          / sum by (job, program) (oadr_broker_schools{job="oadr-broker", state=~"online|offline"}) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the registered schools of {{ $labels.program }} are offline."

      - alert: OadrMetersInDoubt
        expr: max by (job, cause) (oadr_broker_meters_in_doubt{job="oadr-broker"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Meters in doubt as {{ $labels.cause }}: {{ $value }}. Their schools cannot be paid."

      - alert: OadrTelemetryMissing
        expr: |-
          max by (job, program) (oadr_broker_telemetry_coverage_ratio{job="oadr-broker"}) < 0.75
          and sum by (job, program) (oadr_broker_schools{job="oadr-broker", state="online"}) > 0
        for: 35m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the schools of {{ $labels.program }} report in time."

      - alert: OadrDispatchSlow
        expr: |-
          sum by (job) (increase(oadr_broker_dispatch_latency_seconds_count{job="oadr-broker"}[15m]))
          - sum by (job) (increase(oadr_broker_dispatch_latency_seconds_bucket{job="oadr-broker", le=~"15(.0)?"}[15m])) > 0.5
        labels: {severity: warning}
        annotations:
          summary: "An event took more than 15 seconds to reach the schools."

      - alert: OadrSplitsWaiting
        expr: max by (job) (oadr_broker_queue_age_seconds{job="oadr-broker", queue="split"}) > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Events are waiting to be dispatched."

      - alert: OadrRollUpsWaiting
        expr: max by (job) (oadr_broker_queue_age_seconds{job="oadr-broker", queue="roll-up"}) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Roll-ups and settlements are falling behind."

      - alert: OadrJobSetAside
        expr: sum by (job, kind) (oadr_broker_set_aside_jobs{job="oadr-broker"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A {{ $labels.kind }} job keeps failing."

      - alert: OadrNoticesWaiting
        expr: max by (job, channel) (oadr_broker_unsent_notices{job="oadr-broker"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Notices by the {{ $labels.channel }} channel are not getting through."

      - alert: OadrNoticesFailed
        expr: sum by (job, channel) (increase(oadr_broker_notices_total{job="oadr-broker", outcome="failed"}[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A notice by the {{ $labels.channel }} channel was refused, or went stale unsent."

      - alert: OadrManyErrors
        expr: |-
          sum by (job) (rate(oadr_broker_errors_total{job="oadr-broker", face="downstream"}[10m]))
          > 0.05 * sum by (job) (rate(oadr_broker_messages_received_total{job="oadr-broker", face="downstream"}[10m])) + 0.01
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "More than one request in twenty from the schools is refused."

      - alert: OadrTokensRefused
        expr: sum by (job) (increase(oadr_broker_tokens_total{job="oadr-broker", outcome="refused"}[10m])) > 2
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "An OpenADR 3 client keeps giving a wrong ID or secret."

      - alert: OadrCertificateExpiring
        expr: min by (job, setting) (oadr_broker_certificate_expiry_timestamp_seconds{job="oadr-broker"}) - time() < 21 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.setting }} expires within 21 days."

      - alert: OadrCertificateExpiringNow
        expr: min by (job, setting) (oadr_broker_certificate_expiry_timestamp_seconds{job="oadr-broker"}) - time() < 3 * 86400
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The certificate of {{ $labels.setting }} expires within 3 days, or has expired."

      - alert: OadrPolicyRefused
        expr: max by (job) (oadr_broker_policy_refused{job="oadr-broker"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A changed policy was refused. The old one is in force, and a restart would fail."

      - alert: OadrActivationsShort
        expr: |-
          max by (job, program) (oadr_broker_period_activations{job="oadr-broker"})
          < max by (job, program) (oadr_broker_period_required_activations{job="oadr-broker"})
          and max by (job, program) (oadr_broker_period_remaining_seconds{job="oadr-broker"}) < 14 * 86400
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.program }} has had too few events, and its period ends within 14 days."

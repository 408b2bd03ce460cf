{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "oadr.metadata" (list . "metrics") | nindent 2 }}
    {{- with $monitoring.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels: {{- include "oadr.selector" (list . "metrics") | nindent 6 }}
  endpoints:
    - port: http-metrics
      path: /metrics
      interval: {{ $monitoring.serviceMonitor.interval }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: {{ include "oadr.job" . | quote }}}
{{- end }}
{{- if $monitoring.prometheusRule.enabled }}
{{- $job := $monitoring.serviceMonitor.enabled | ternary (include "oadr.job" .) "oadr-broker" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "oadr.metadata" (list . "alerts") | nindent 2 }}
    {{- with $monitoring.prometheusRule.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- $groups := (.Files.Get "files/alerts.yaml" | replace "job=\"oadr-broker\"" (printf "job=%q" $job) | fromYaml).groups }}
{{- if (.Values.backup).enabled }}
{{- $cronJob := printf "namespace=%q, cronjob=\"%s-backup\"" .Release.Namespace (include "oadr.fullname" .) }}
{{- $backup := .Files.Get "files/backup-alerts.yaml" | replace "cronjob=\"oadr-broker-backup\"" $cronJob | fromYaml }}
{{- $groups = concat $groups $backup.groups }}
{{- end }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "oadr.metadata" (list . "dashboard") | nindent 2 }}
    {{- with $monitoring.dashboard.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
data:
  oadr-broker.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}

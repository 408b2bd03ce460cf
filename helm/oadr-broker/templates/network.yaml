{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $backups := (.Values.backup).enabled }}
{{- range $role := list "downstream" "upstream" "worker" (and $backups "backup") | compact }}
{{- $ingress := list }}
{{- if or (eq $role "downstream") (and (eq $role "upstream") ($.Values.settings.upstream).push) }}
  {{- $ingress = append $ingress (dict "ports" (list (dict "port" "openadr"))) }}
{{- end }}
{{- if and (eq $role "downstream") ($.Values.ops.public).enabled }}
  {{- $ingress = append $ingress (dict "ports" (list (dict "port" "public"))) }}
{{- end }}
{{- if and (eq $role "downstream") (include "oadr.servesOpenAdr3" $) }}
  {{- $ingress = append $ingress (dict "ports" (list (dict "port" "openadr3"))) }}
{{- end }}
{{- /* A rule with an empty `from` would admit everyone. */}}
{{- with and (ne $role "backup") $policy.opsFrom }}
  {{- $ingress = append $ingress (dict "ports" (list (dict "port" "ops")) "from" .) }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "oadr.metadata" (list $ $role) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "oadr.selector" (list $ $role) | nindent 6 }}
  ingress: {{- toYaml $ingress | nindent 4 }}
  {{- if $policy.egress }}
  policyTypes: [Ingress, Egress]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- if $.Values.valkey.enabled }}
    - ports: [{port: 6379}]
      to:
        - podSelector:
            matchLabels: {{- include "oadr.selector" (list $ "valkey") | nindent 14 }}
    {{- end }}
    {{- toYaml $policy.egress | nindent 4 }}
  {{- else }}
  policyTypes: [Ingress]
  {{- end }}
{{- end }}
{{- if .Values.valkey.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "oadr.metadata" (list . "valkey") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "oadr.selector" (list . "valkey") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: redis}]
      from:
        - podSelector: {{- include "oadr.brokerPods" . | nindent 12 }}
        {{- if $backups }}
        - podSelector:
            matchLabels: {{- include "oadr.selector" (list . "backup") | nindent 14 }}
        {{- end }}
{{- end }}
{{- end }}

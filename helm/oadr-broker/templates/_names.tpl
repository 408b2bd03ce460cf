{{/* Names and labels. Templates that concern one component take (list $ "component"). */}}

{{- define "oadr.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Short enough for any suffix, and for the labels that a StatefulSet derives from its name. */}}
{{- define "oadr.fullname" -}}
{{- $name := include "oadr.name" . -}}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) -}}
{{- /* A release's name may start with a digit or hold a dot, and a Service's may not. */ -}}
{{- $joined = regexMatch "^[a-z]" $joined | ternary $joined (print "oadr-" $joined) | replace "." "-" -}}
{{ .Values.fullnameOverride | default $joined | trunc 44 | trimSuffix "-" }}
{{- end }}

{{- define "oadr.selector" -}}
{{- $root := first . -}}
app.kubernetes.io/name: {{ include "oadr.name" $root | quote }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
{{- with index . 1 }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{/* The pods of all three roles. */}}
{{- define "oadr.brokerPods" -}}
matchLabels: {{- include "oadr.selector" (list . "") | nindent 2 }}
matchExpressions:
  - {key: app.kubernetes.io/component, operator: In, values: [downstream, upstream, worker]}
{{- end }}

{{/* Ends inside `labels`, so that more can follow. */}}
{{- define "oadr.metadata" -}}
{{- $root := first . -}}
name: {{ include "oadr.fullname" $root }}-{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "oadr.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
  helm.sh/chart: {{ printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "oadr.tlsSecret" -}}
{{- $root := first . -}}
{{ (index $root.Values (last .)).tls.secretName | default (printf "%s-%s-tls" (include "oadr.fullname" $root) (last .)) }}
{{- end }}

{{- define "oadr.redisSecret" -}}
{{- if .Values.valkey.enabled -}}
{{ .Values.valkey.existingSecret | default (printf "%s-valkey" (include "oadr.fullname" .)) }}
{{- else -}}
{{ .Values.externalRedis.existingSecret }}
{{- end }}
{{- end }}

{{/* Prometheus's job for this release, so that two releases never add up. */}}
{{- define "oadr.job" -}}
{{ .Release.Namespace }}/{{ include "oadr.fullname" . }}
{{- end }}

{{/* broker.yaml: the user's settings, and those that follow from the chart. */}}
{{- define "oadr.settings" -}}
{{- $settings := deepCopy .Values.settings -}}
{{- $ops := $settings.ops | default dict -}}
{{- if or $ops.token $ops.read_only_token -}}
  {{- fail "settings.ops: a token would land in a ConfigMap; put it in a Secret, and name that in ops.existingSecret" -}}
{{- end -}}
{{- if or $ops.tls $ops.public_listen -}}
  {{- fail "settings.ops.tls and public_listen are set by the chart; use ops.public" -}}
{{- end -}}
{{- $email := ($settings.notify).email | default dict -}}
{{- if or ($settings.notify).operators (contains "@" ($email.url | default "")) -}}
  {{- fail "settings.notify: a secret URL would land in a ConfigMap; put it in a Secret, and name that in notify.existingSecret" -}}
{{- else if and $email (not $email.url) (not (.Values.notify).existingSecret) -}}
  {{- fail "settings.notify.email needs a url, or notify.existingSecret with email-url" -}}
{{- end -}}
{{- if $settings.redis -}}
  {{- fail "settings.redis is set by the chart; use valkey or externalRedis" -}}
{{- end -}}
{{- $_ := set $settings "ops" (set $ops "listen" "0.0.0.0:9090") -}}
{{- $_ = set $settings.downstream "listen" "0.0.0.0:8443" -}}
{{- if include "oadr.servesOpenAdr3" . -}}
  {{- $_ = set $settings.downstream.openadr3 "listen" "0.0.0.0:8444" -}}
{{- end -}}
{{- with ($settings.upstream).push -}}
  {{- if gt (int $.Values.upstream.replicas) 1 -}}
    {{- fail "only the leader listens for the utility's pushes, so settings.upstream.push needs upstream.replicas: 1" -}}
  {{- end -}}
  {{- $_ = set . "listen" "0.0.0.0:8444" -}}
{{- end -}}
{{- range $face := list "downstream" "upstream" -}}
  {{- if include "oadr.usesTls" (list $ $face) -}}
    {{- $section := index $settings $face -}}
    {{- $at := printf "/etc/oadr-broker-tls/%s" $face -}}
    {{- $paths := dict "cert" (print $at "/tls.crt") "key" (print $at "/tls.key") "ca" (print $at "/ca.crt") -}}
    {{- $_ = set $section "tls" (merge ($section.tls | default dict) $paths) -}}
  {{- end -}}
{{- end -}}
{{- toYaml (set $settings "redis" (include "oadr.redis" . | fromYaml)) -}}
{{- end }}

{{/* Takes (list $ "role"). With oauth, a face has a certificate only if it gives tls. */}}
{{- define "oadr.usesTls" -}}
{{- with index (first .).Values.settings (last .) }}{{ if and (not .insecure) (or (not .oauth) (hasKey . "tls")) }}true{{ end }}{{ end -}}
{{- end }}

{{/* An empty section is enough. */}}
{{- define "oadr.servesOpenAdr3" -}}
{{- if kindIs "map" .Values.settings.downstream.openadr3 }}true{{ end -}}
{{- end }}

{{- define "oadr.redis" -}}
{{- $external := .Values.externalRedis -}}
{{- $given := or $external.url $external.sentinel.addresses -}}
{{- if and .Values.valkey.enabled $given -}}
  {{- fail "externalRedis is set, but so is the bundled server; set valkey.enabled: false" -}}
{{- else if .Values.valkey.enabled -}}
url: redis://{{ include "oadr.fullname" . }}-valkey:6379
{{- else if or (not $given) (and $external.url $external.sentinel.addresses) -}}
  {{- fail "with valkey.enabled: false, give either externalRedis.url or externalRedis.sentinel" -}}
{{- else -}}
wait_for_replicas: {{ $external.waitForReplicas }}
{{- if $external.url }}
url: {{ $external.url | quote }}
{{- else }}
sentinel:
  addresses: {{ toJson $external.sentinel.addresses }}
  master: {{ required "externalRedis.sentinel.master must name the monitored server" $external.sentinel.master | quote }}
  {{- with $external.sentinel.username }}
  username: {{ quote . }}
  {{- end }}
{{- end }}
{{- with $external.username }}
username: {{ quote . }}
{{- end }}
{{- if and (or $external.caSecretName $external.clientCertSecretName) (hasPrefix "redis://" $external.url) }}
  {{- fail "externalRedis names a certificate, but a redis:// url is plain text; use rediss://" -}}
{{- end }}
{{- if $external.clientCertSecretName }}
cert: /etc/oadr-broker-tls/redis-client/tls.crt
key: /etc/oadr-broker-tls/redis-client/tls.key
{{- end }}
{{- if $external.caSecretName }}
ca: /etc/oadr-broker-tls/redis/ca.crt
{{- end }}
{{- end }}
{{- end }}

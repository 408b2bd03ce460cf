{{/* What every container that runs oadr-broker needs: its image, its settings and its way to Redis. Each takes $. */}}

{{- define "oadr.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
command: [oadr-broker]
{{- end }}

{{- define "oadr.variables" -}}
- {name: TMPDIR, value: /tmp}
{{- with (.Values.notify).existingSecret }}
{{- $email := ($.Values.settings.notify).email }}
{{- if and $email (not $email.url) }}
{{ include "oadr.secretVariable" (list "OADR_BROKER_NOTIFY__EMAIL__URL" . "email-url" false) }}
{{- end }}
{{ include "oadr.secretVariable" (list "OADR_BROKER_NOTIFY__OPERATORS" . "operators" true) }}
{{- end }}
{{- with include "oadr.redisSecret" $ }}
{{ include "oadr.secretVariable" (list "OADR_BROKER_REDIS__PASSWORD" . "password" false) }}
{{- if $.Values.externalRedis.sentinel.addresses }}
{{ include "oadr.secretVariable" (list "OADR_BROKER_REDIS__SENTINEL__PASSWORD" . "sentinel-password" true) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "oadr.volumeMounts" -}}
- {name: settings, mountPath: /etc/oadr-broker, readOnly: true}
- {name: tmp, mountPath: /tmp}
{{- if and (not .Values.valkey.enabled) .Values.externalRedis.caSecretName }}
- {name: redis-ca, mountPath: /etc/oadr-broker-tls/redis, readOnly: true}
{{- end }}
{{- if and (not .Values.valkey.enabled) .Values.externalRedis.clientCertSecretName }}
- {name: redis-client, mountPath: /etc/oadr-broker-tls/redis-client, readOnly: true}
{{- end }}
{{- with .Values.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "oadr.volumes" -}}
- name: settings
  configMap: {name: {{ include "oadr.fullname" . }}-settings}
- name: tmp
  emptyDir: {sizeLimit: {{ .Values.scratchSize | default "4Gi" | quote }}}
{{- with and (not .Values.valkey.enabled) .Values.externalRedis.caSecretName }}
- name: redis-ca
  secret:
    secretName: {{ quote . }}
    items: [{key: ca.crt, path: ca.crt}]
{{- end }}
{{- with and (not .Values.valkey.enabled) .Values.externalRedis.clientCertSecretName }}
- name: redis-client
  secret:
    secretName: {{ quote . }}
    defaultMode: 288 # 0440
    items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

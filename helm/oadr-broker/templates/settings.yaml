apiVersion: v1
kind: ConfigMap
metadata: {{- include "oadr.metadata" (list . "settings") | nindent 2 }}
data:
  broker.yaml: | {{- include "oadr.settings" . | nindent 4 }}
  {{- with .Values.files }}
  {{- toYaml . | nindent 2 }}
  {{- end }}

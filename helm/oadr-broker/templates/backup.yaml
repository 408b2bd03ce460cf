{{- if (.Values.backup).enabled }}
{{- $backup := .Values.backup }}
{{- $this := list . "backup" }}
{{- if not $backup.persistence.existingClaim }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{- include "oadr.metadata" $this | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep # The backups outlive the release.
spec:
  accessModes: [ReadWriteOnce]
  {{- with $backup.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ quote $backup.persistence.size }}}
{{- end }}
---
apiVersion: batch/v1
kind: CronJob
metadata: {{- include "oadr.metadata" $this | nindent 2 }}
spec:
  schedule: {{ quote $backup.schedule }}
  timeZone: {{ quote $backup.timeZone }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      # A job that hangs would hold up all later ones.
      activeDeadlineSeconds: 7200
      template:
        metadata:
          labels:
            {{- merge (include "oadr.selector" $this | fromYaml) .Values.podLabels | toYaml | nindent 12 }}
          {{- with .Values.podAnnotations }}
          annotations: {{- toYaml . | nindent 12 }}
          {{- end }}
        spec:
          {{- include "oadr.pod" $this | nindent 10 }}
          restartPolicy: Never
          containers:
            - name: backup
              {{- include "oadr.image" . | nindent 14 }}
              args: [backup, --config, /etc/oadr-broker/broker.yaml, --keep, {{ quote $backup.keep }}, /backups/state.jsonl.gz]
              env:
                {{- include "oadr.variables" . | nindent 16 }}
                {{- with .Values.extraEnv }}
                {{- toYaml . | nindent 16 }}
                {{- end }}
              resources: {{- toYaml $backup.resources | nindent 16 }}
              securityContext: {{- include "oadr.containerSecurity" . | nindent 16 }}
              volumeMounts:
                {{- include "oadr.volumeMounts" . | nindent 16 }}
                - {name: backups, mountPath: /backups}
          volumes:
            {{- include "oadr.volumes" . | nindent 12 }}
            - name: backups
              persistentVolumeClaim:
                claimName: {{ $backup.persistence.existingClaim | default (printf "%s-backup" (include "oadr.fullname" .)) | quote }}
{{- end }}

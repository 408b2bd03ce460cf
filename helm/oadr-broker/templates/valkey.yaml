{{- if .Values.valkey.enabled }}
{{- $valkey := .Values.valkey }}
{{- $this := list . "valkey" }}
{{- $name := printf "%s-valkey" (include "oadr.fullname" .) }}
{{- if not $valkey.existingSecret }}
apiVersion: v1
kind: Secret
metadata: {{- include "oadr.metadata" $this | nindent 2 }}
data:
  password: {{ ((lookup "v1" "Secret" .Release.Namespace $name).data).password | default (randAlphaNum 32 | b64enc) | quote }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata: {{- include "oadr.metadata" $this | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- include "oadr.selector" $this | nindent 4 }}
  ports:
    - {name: tcp-redis, port: 6379, targetPort: redis}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "oadr.metadata" $this | nindent 2 }}
spec:
  serviceName: {{ $name }}
  replicas: 1
  selector:
    matchLabels: {{- include "oadr.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{- include "oadr.selector" $this | nindent 8 }}
    spec:
      {{- include "oadr.pod" $this | nindent 6 }}
      containers:
        - name: valkey
          image: {{ printf "%s:%s" $valkey.image.repository $valkey.image.tag | quote }}
          imagePullPolicy: {{ $valkey.image.pullPolicy }}
          command: [valkey-server]
          args: [
            --bind, 0.0.0.0,
            --port, "6379",
            --requirepass, $(PASSWORD),
            --dir, /data,
            --appendonly, "yes",
            --appendfsync, {{ $valkey.fsync }},
            --save, "",
            --maxmemory, {{ $valkey.maxmemory }},
            --maxmemory-policy, noeviction,
          ]
          env:
            {{- include "oadr.secretVariable" (list "PASSWORD" (include "oadr.redisSecret" .) "password" false) | nindent 12 }}
          ports:
            - {name: redis, containerPort: 6379}
          # It listens while it replays its log, so a long start is not taken for a hang.
          livenessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 10
            failureThreshold: 6
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources: {{- toYaml $valkey.resources | nindent 12 }}
          securityContext: {{- include "oadr.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $valkey.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote $valkey.persistence.size }}}
{{- end }}

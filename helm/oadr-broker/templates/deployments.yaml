{{- range $role := list "downstream" "upstream" "worker" }}
{{- $own := index $.Values $role }}
{{- $this := list $ $role }}
{{- $public := and (eq $role "downstream") ($.Values.ops.public).enabled }}
{{- $publicTls := and $public $.Values.ops.public.tlsSecretName }}
{{- $pushed := and (eq $role "upstream") ($.Values.settings.upstream).push }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "oadr.metadata" $this | nindent 2 }}
spec:
  {{- if not ($own.autoscaling).enabled }}
  replicas: {{ $own.replicas }}
  {{- end }}
  strategy:
    {{- if $pushed }}
    # A second pod would be ready, but not listening.
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
    {{- end }}
  selector:
    matchLabels: {{- include "oadr.selector" $this | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "oadr.selector" $this | fromYaml) $.Values.podLabels | toYaml | nindent 8 }}
      annotations:
        checksum/settings: {{ print (include "oadr.settings" $) (toJson $.Values.files) | sha256sum | quote }}
        {{- with $.Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "oadr.pod" $this | nindent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "oadr.selector" $this | nindent 14 }}
      containers:
        - name: {{ $role }}
          {{- include "oadr.image" $ | nindent 10 }}
          args: [serve, --config, /etc/oadr-broker/broker.yaml, --role, {{ $role }}]
          env:
            {{- include "oadr.variables" $ | nindent 12 }}
            {{- with and (eq $role "downstream") $.Values.ops.existingSecret }}
            {{- include "oadr.secretVariable" (list "OADR_BROKER_OPS__TOKEN" . "token" false) | nindent 12 }}
            {{- include "oadr.secretVariable" (list "OADR_BROKER_OPS__READ_ONLY_TOKEN" . "read-only-token" true) | nindent 12 }}
            {{- end }}
            {{- if $public }}
            - {name: OADR_BROKER_OPS__PUBLIC_LISTEN, value: "0.0.0.0:9443"}
            {{- end }}
            {{- if $publicTls }}
            - {name: OADR_BROKER_OPS__TLS__CERT, value: /etc/oadr-broker-tls/public/tls.crt}
            - {name: OADR_BROKER_OPS__TLS__KEY, value: /etc/oadr-broker-tls/public/tls.key}
            {{- end }}
            {{- with $.Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: ops, containerPort: 9090}
            {{- if $public }}
            - {name: public, containerPort: 9443}
            {{- end }}
            {{- if eq $role "downstream" }}
            - {name: openadr, containerPort: 8443}
            {{- if include "oadr.servesOpenAdr3" $ }}
            - {name: openadr3, containerPort: 8444}
            {{- end }}
            {{- else if $pushed }}
            - {name: openadr, containerPort: 8444}
            {{- end }}
          # Only readiness looks at Redis: restarting the broker would not bring Redis back.
          startupProbe:
            httpGet: {path: /healthz, port: ops}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: ops}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 5
            timeoutSeconds: 4
            failureThreshold: 3
          {{- if eq $role "downstream" }}
          # Keeps serving until the Service has stopped sending new connections.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          {{- end }}
          resources: {{- toYaml $own.resources | nindent 12 }}
          securityContext: {{- include "oadr.containerSecurity" $ | nindent 12 }}
          volumeMounts:
            {{- include "oadr.volumeMounts" $ | nindent 12 }}
            {{- if include "oadr.usesTls" $this }}
            - {name: tls, mountPath: /etc/oadr-broker-tls/{{ $role }}, readOnly: true}
            {{- end }}
            {{- if $publicTls }}
            - {name: public-tls, mountPath: /etc/oadr-broker-tls/public, readOnly: true}
            {{- end }}
      volumes:
        {{- include "oadr.volumes" $ | nindent 8 }}
        {{- with $publicTls }}
        - name: public-tls
          secret:
            secretName: {{ quote . }}
            defaultMode: 288 # 0440
            items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]
        {{- end }}
        {{- if include "oadr.usesTls" $this }}
        - name: tls
          projected:
            defaultMode: 288 # 0440
            sources:
              - secret:
                  name: {{ include "oadr.tlsSecret" $this | quote }}
                  items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]
              - secret:
                  name: {{ $own.tls.caSecretName | default (include "oadr.tlsSecret" $this) | quote }}
                  items: [{key: ca.crt, path: ca.crt}]
        {{- end }}
{{- end }}

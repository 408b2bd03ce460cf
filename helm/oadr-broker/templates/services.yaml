{{- range $role := ($.Values.settings.upstream).push | empty | ternary (list "downstream") (list "downstream" "upstream") }}
{{- $service := (index $.Values $role).service }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "oadr.metadata" (list $ $role) | nindent 2 }}
  {{- with $service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $service.type }}
  {{- with $service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector: {{- include "oadr.selector" (list $ $role) | nindent 4 }}
  ports:
    # Named as plain TCP, so that no mesh or balancer ends TLS and hides the client's certificate.
    - {name: tcp-openadr, port: {{ $service.port }}, targetPort: openadr}
    {{- if and (eq $role "downstream") (include "oadr.servesOpenAdr3" $) }}
    - {name: tcp-openadr3, port: {{ $service.openadr3Port | default 8444 }}, targetPort: openadr3}
    {{- end }}
{{- end }}
---
# A downstream pod serves its ops port from a process that does nothing else.
apiVersion: v1
kind: Service
metadata: {{- include "oadr.metadata" (list . "console") | nindent 2 }}
spec:
  selector: {{- include "oadr.selector" (list . "downstream") | nindent 4 }}
  ports:
    - {name: http, port: 9090, targetPort: ops}
---
apiVersion: v1
kind: Service
metadata: {{- include "oadr.metadata" (list . "metrics") | nindent 2 }}
spec:
  clusterIP: None
  # Metrics matter most while Redis is away and no pod is ready.
  publishNotReadyAddresses: true
  selector: {{- include "oadr.selector" (list . "") | nindent 4 }}
  ports:
    - {name: http-metrics, port: 9090, targetPort: ops}
{{- if (.Values.ops.public).enabled }}
{{- $public := .Values.ops.public }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "oadr.metadata" (list . "public") | nindent 2 }}
  {{- with $public.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $public.service.type }}
  {{- with $public.service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector: {{- include "oadr.selector" (list . "downstream") | nindent 4 }}
  ports:
    - {name: {{ $public.tlsSecretName | empty | ternary "http" "https" }}, port: {{ $public.service.port }}, targetPort: public}
{{- end }}

{{- range $role := list "downstream" "upstream" "worker" }}
{{- $own := index $.Values $role }}
{{- $this := list $ $role }}
{{- $fewest := $own.replicas }}
{{- if ($own.autoscaling).enabled }}
{{- $fewest = $own.autoscaling.minReplicas }}
{{- if gt (int $fewest) (int $own.autoscaling.maxReplicas) }}
  {{- fail (printf "%s.autoscaling: minReplicas is above maxReplicas" $role) }}
{{- end }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- include "oadr.metadata" $this | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ include "oadr.fullname" $ }}-{{ $role }}}
  minReplicas: {{ $fewest }}
  maxReplicas: {{ $own.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ $own.autoscaling.cpuPercent }}}
  behavior:
    # Load comes with each quarter hour's reports, and each pod removed makes its schools reconnect.
    scaleDown: {stabilizationWindowSeconds: 1200}
{{- end }}
{{- if and $.Values.disruptionBudgets.enabled (gt (int $fewest) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "oadr.metadata" $this | nindent 2 }}
spec:
  maxUnavailable: 1
  # While Redis is away no pod is ready, and that must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "oadr.selector" $this | nindent 6 }}
{{- end }}
{{- end }}

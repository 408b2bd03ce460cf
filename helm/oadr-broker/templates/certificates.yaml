{{- range $face := list "downstream" "upstream" }}
{{- $request := (index $.Values $face).tls.certManager }}
{{- if and $request.enabled (include "oadr.usesTls" (list $ $face)) }}
{{- if not (and $request.issuerRef.name (or $request.dnsNames $request.commonName)) }}
  {{- fail (printf "%s.tls.certManager needs issuerRef.name, and dnsNames or commonName" $face) }}
{{- end }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {{- include "oadr.metadata" (list $ $face) | nindent 2 }}
spec:
  secretName: {{ include "oadr.tlsSecret" (list $ $face) | quote }}
  issuerRef: {{- toYaml $request.issuerRef | nindent 4 }}
  {{- with $request.commonName }}
  commonName: {{ quote . }}
  {{- end }}
  {{- with $request.dnsNames }}
  dnsNames: {{ toJson . }}
  {{- end }}
  # Peers may know the broker by its fingerprint, which every renewal changes.
  duration: 17520h
  renewBefore: 720h
  privateKey: {algorithm: RSA, size: 2048}
  # With push, each face is both server and client.
  usages: [digital signature, key encipherment, server auth, client auth]
{{- end }}
{{- end }}

nameOverride: ""
fullnameOverride: ""

image:
  repository: oadr-broker # built from deploy/Dockerfile, and pushed to your own registry
  tag: "" # by default the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: []

# broker.yaml, as docs/settings.md describes it. The chart fills in the listeners, certificate paths and redis.
settings:
  policies: [taipower-schools]
  downstream:
    vtn_id: AGGREGATOR
    # openadr3: {} # also serves OpenADR 3 schools, at downstream.service.openadr3Port
  # upstream:
  #   url: https://vtn.example/OpenADR2/Simple/2.0b
  #   ven_name: aggregator

# Text files to put beside broker.yaml, by name: policies, or a UTF-8 roster. Together at most 1 MiB.
files: {}

# For every broker container. Other keys, such as those for signatures, are mounted this way.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
podAnnotations: {}
podLabels: {}
scratchSize: 4Gi # the most that /tmp may hold; a backup made there by hand needs twice the store's data

downstream:
  replicas: 2
  autoscaling: {enabled: false, minReplicas: 2, maxReplicas: 8, cpuPercent: 70}
  resources:
    requests: {cpu: 250m, memory: 384Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  tls:
    secretName: "" # with tls.crt and tls.key; by default FULLNAME-downstream-tls
    caSecretName: "" # with ca.crt, the schools' authority; by default the same Secret
    # A renewal changes the fingerprint, at the next restart. Set caSecretName if the issuer is not the peers' authority.
    certManager: {enabled: false, issuerRef: {}, dnsNames: [], commonName: ""}
  # Plain TCP: the client's certificate is the school's identity, so nothing in front may end TLS.
  service: {type: LoadBalancer, port: 443, openadr3Port: 8444, annotations: {}, loadBalancerSourceRanges: []}

upstream:
  replicas: 2 # one leads and the others stand by; must be 1 with settings.upstream.push, since only the leader listens
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 768Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  tls:
    secretName: "" # by default FULLNAME-upstream-tls
    caSecretName: "" # the utility's authority
    certManager: {enabled: false, issuerRef: {}, dnsNames: [], commonName: ""}
  # Only with settings.upstream.push.
  service: {type: LoadBalancer, port: 443, annotations: {}, loadBalancerSourceRanges: []}

worker:
  replicas: 2
  autoscaling: {enabled: false, minReplicas: 2, maxReplicas: 4, cpuPercent: 70}
  resources:
    requests: {cpu: 500m, memory: 384Mi}
    limits: {memory: 1536Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

disruptionBudgets:
  enabled: true # for each role with more than one replica

ops:
  existingSecret: "" # with `token`, and if wanted `read-only-token`; without it the console and the API need a user
  # The Service FULLNAME-public, for an Ingress or a balancer: the pages and the API, without /metrics.
  public:
    enabled: false
    tlsSecretName: "" # with tls.crt and tls.key; without it plain HTTP, so name the Ingress in settings.ops.proxies
    service: {type: ClusterIP, port: 443, annotations: {}, loadBalancerSourceRanges: []}

# Give public_url and email.sender under settings.notify.
notify:
  existingSecret: "" # with `email-url` (smtps://user:password@host) and `operators` (an Apprise URL, or a JSON list), as needed

# One server with a volume. It has no failover: for that, use externalRedis with Sentinel.
valkey:
  enabled: true
  image: {repository: valkey/valkey, tag: "9.1", pullPolicy: IfNotPresent}
  existingSecret: "" # with `password`; by default one is made at install and kept
  fsync: always # `everysec` is lighter on a slow disk, but can lose up to 2 s when Valkey is killed
  maxmemory: 1gb # keep the memory limit at twice this, for rewriting the log
  persistence: {size: 8Gi, storageClass: ""}
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {memory: 2Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# Used when valkey.enabled is false. Give either url or sentinel.
externalRedis:
  url: "" # redis:// or rediss://, without the password
  sentinel: {addresses: [], master: "", username: ""}
  username: "" # the server's ACL user
  existingSecret: "" # with `password`, and if the Sentinels have one `sentinel-password`
  caSecretName: "" # with ca.crt; with sentinel it turns TLS on
  clientCertSecretName: "" # with tls.crt and tls.key, for a server that wants a client certificate
  waitForReplicas: 0

# A CronJob that saves the whole state to a volume, as state.jsonl.gz, with earlier ones as state.jsonl.gz.1 and on.
backup:
  enabled: false
  schedule: "30 2 * * *"
  timeZone: Asia/Taipei
  keep: 7
  persistence: {size: 10Gi, storageClass: "", existingClaim: ""} # room for `keep` + 2 times the store's data
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {memory: 2Gi} # it loads a snapshot, so give it what Valkey has
  nodeSelector: {}
  tolerations: []
  affinity: {}

networkPolicy:
  enabled: true
  # Who may reach the ops port: metrics, the console and the API.
  opsFrom:
    - podSelector: {}
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  # If there are rules, the broker can reach only these, DNS and the bundled Valkey.
  # Cover the utility, pushed schools, XMPP, an external Redis and the servers for notices.
  egress: []

monitoring:
  serviceMonitor: {enabled: false, interval: 15s, labels: {}}
  prometheusRule: {enabled: false, labels: {}} # without serviceMonitor, scrape the pods as the job oadr-broker
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

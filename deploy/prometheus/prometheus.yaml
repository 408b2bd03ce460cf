global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: oadr-broker # the alert rules select this name
    static_configs:
      - targets: ["broker:9090"]

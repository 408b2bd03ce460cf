apiVersion: 1
providers:
  - name: oadr-broker
    type: file
    options:
      path: /etc/grafana/dashboards

apiVersion: 1
providers:
  - name: sendgate
    options: {path: /etc/grafana/dashboards}

apiVersion: 1
providers:
  - name: Airlease
    options:
      path: /etc/grafana/dashboards

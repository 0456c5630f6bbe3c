# Scrapes the workers of ../kubernetes. Mount their SHIFTWATCH_READ_TOKEN in Prometheus as the file below.
scrape_configs:
  - job_name: shiftwatch
    authorization: {credentials_file: /etc/prometheus/shiftwatch-token}
    kubernetes_sd_configs:
      - role: pod
        selectors:
          - {role: pod, label: app=shiftwatch}

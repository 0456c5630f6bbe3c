# Scrapes each worker of ../kubernetes. Set their namespace, and mount their SHIFTWATCH_READ_TOKEN as the file below.
scrape_configs:
  - job_name: shiftwatch
    authorization: {credentials_file: /etc/prometheus/shiftwatch-token}
    dns_sd_configs:
      - names: [_http._tcp.shiftwatch.default.svc.cluster.local]

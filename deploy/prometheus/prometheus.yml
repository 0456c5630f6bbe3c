global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [rules.yml]
alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]
scrape_configs:
  - job_name: shiftwatch
    # A monitor with a token needs one for /metrics too. Put its SHIFTWATCH_READ_TOKEN in a file, and add:
    # authorization: {credentials_file: /etc/prometheus/shiftwatch-token}
    static_configs:
      - targets: ["monitor:8750"]

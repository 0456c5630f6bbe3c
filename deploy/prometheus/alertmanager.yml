route:
  receiver: people
  group_by: [alertname, stream, incident]
  group_wait: 5s
# The monitor's own alert says more than the rule's, so the rule's stays quiet beside it.
inhibit_rules:
  - source_matchers: [alertname = ShiftwatchChangepoint]
    target_matchers: [alertname = ShiftwatchStreamChanged]
    equal: [stream]
receivers:
  # Add slack_configs, pagerduty_configs or webhook_configs here.
  - name: people

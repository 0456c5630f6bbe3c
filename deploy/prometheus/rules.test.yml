# promtool test rules deploy/prometheus/rules.test.yml
# An entry without exp_alerts expects none.
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_changepoints_total{stream="a"}', values: '3x10 4x10'}
      - {series: 'shiftwatch_notice_age_seconds{stream="a"}', values: '9000+60x21'}
    alert_rule_test:
      - {eval_time: 13m, alertname: ShiftwatchStreamChanged}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_feed_age_seconds{feed="stopped"}', values: '1x1500 0+60x30'}
      - {series: 'shiftwatch_feed_age_seconds{feed="nightly"}', values: '0+60x59 1x1440 0+60x30'}
      - {series: 'shiftwatch_feed_age_seconds{feed="hashtags", instance="busy"}', values: '1x1531'}
      - {series: 'shiftwatch_feed_age_seconds{feed="hashtags", instance="standby"}', values: '0+60x1531'}
      - {series: 'shiftwatch_last_event_age_seconds{stream="ended"}', values: '1x60 0+60x1470'}
    alert_rule_test:
      - {eval_time: 1505m, alertname: ShiftwatchFeedStopped}
      - eval_time: 1520m
        alertname: ShiftwatchFeedStopped
        exp_alerts:
          - exp_labels: {severity: warning, feed: stopped}
            exp_annotations: {summary: "stopped has stopped getting events."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_changepoints_total{stream="a", instance="one"}', values: '3x10 stale'}
      - {series: 'shiftwatch_changepoints_total{stream="a", instance="two"}', values: '_x11 3x8 4x30'}
    alert_rule_test:
      - {eval_time: 15m, alertname: ShiftwatchStreamChanged}
      - {eval_time: 40m, alertname: ShiftwatchStreamChanged}
      - eval_time: 22m
        alertname: ShiftwatchStreamChanged
        exp_alerts:
          - exp_labels: {severity: warning, stream: a}
            exp_annotations: {summary: "a has changed. The Shiftwatch dashboard says how."}
  - interval: 1m
    input_series:
      - {series: 'up{job="shiftwatch"}', values: '1x5 0x10'}
    alert_rule_test:
      - {eval_time: 7m, alertname: ShiftwatchDown}
      - eval_time: 10m
        alertname: ShiftwatchDown
        exp_alerts:
          - exp_labels: {severity: critical, job: shiftwatch}
            exp_annotations: {summary: "The monitor cannot be scraped."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_ready', values: '0 0 1 0x10'}
    alert_rule_test:
      - {eval_time: 6m, alertname: ShiftwatchNotReady}
      - eval_time: 10m
        alertname: ShiftwatchNotReady
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The monitor takes in no events. /readyz says why."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_checkpoint_age_seconds', values: '1 1 61 121'}
    alert_rule_test:
      - {eval_time: 2m, alertname: ShiftwatchCheckpointOld}
      - eval_time: 3m
        alertname: ShiftwatchCheckpointOld
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Nothing has been made durable for two minutes."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_consumer_lag{partition="0"}', values: '20000+5000x20'}
      - {series: 'shiftwatch_consumer_lag{partition="1"}', values: '900000-5000x20'}
    alert_rule_test:
      - {eval_time: 5m, alertname: ShiftwatchFallingBehind}
      - eval_time: 15m
        alertname: ShiftwatchFallingBehind
        exp_alerts:
          - exp_labels: {severity: warning, partition: "0"}
            exp_annotations: {summary: "The lag of partition 0 is growing."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_sink_failing{sink="Slack"}', values: '1x10 0x10'}
    alert_rule_test:
      - {eval_time: 3m, alertname: ShiftwatchSinkFailing}
      - {eval_time: 15m, alertname: ShiftwatchSinkFailing}
      - eval_time: 9m
        alertname: ShiftwatchSinkFailing
        exp_alerts:
          - exp_labels: {severity: critical, sink: Slack}
            exp_annotations: {summary: "Slack takes no records. /v1/status says why."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_sink_refused_total{sink="Slack"}', values: '0x5 1x60'}
      - {series: 'shiftwatch_sink_refused_total{sink="Kafka topic alerts"}', values: '_x35 3x30'}
    alert_rule_test:
      - {eval_time: 55m, alertname: ShiftwatchRecordsRefused}
      - eval_time: 36m
        alertname: ShiftwatchRecordsRefused
        exp_alerts:
          - exp_labels: {severity: warning, sink: Kafka topic alerts}
            exp_annotations: {summary: "Records for Kafka topic alerts were passed over. /v1/status says why."}
      - {eval_time: 4m, alertname: ShiftwatchRecordsRefused}
      - {eval_time: 30m, alertname: ShiftwatchRecordsRefused}
      - eval_time: 8m
        alertname: ShiftwatchRecordsRefused
        exp_alerts:
          - exp_labels: {severity: warning, sink: Slack}
            exp_annotations: {summary: "Records for Slack were passed over. /v1/status says why."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_events_rejected_total{instance="a"}', values: '0+5x20'}
      - {series: 'shiftwatch_ready{instance="a"}', values: '1x20'}
      - {series: 'shiftwatch_events_rejected_total{instance="b"}', values: '0+5x20'}
      - {series: 'shiftwatch_events_total{instance="b"}', values: '0+1000x20'}
    alert_rule_test:
      - {eval_time: 5m, alertname: ShiftwatchRejectingEvents}
      - eval_time: 15m
        alertname: ShiftwatchRejectingEvents
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "More than one event in a hundred is rejected. The dead letters say why."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_source_gaps_total', values: '0x5 1x5'}
    alert_rule_test:
      - {eval_time: 4m, alertname: ShiftwatchSourceGap}
      - eval_time: 8m
        alertname: ShiftwatchSourceGap
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The source lost events before they could be read."}
  - interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", instance="ours"}', values: '1x10 0x10'}
      - {series: 'up{job="kubernetes-pods", instance="theirs"}', values: '0x21'}
      - {series: 'shiftwatch_ready{job="kubernetes-pods", instance="ours"}', values: '1x10 stale'}
      - {series: 'shiftwatch_ready{job="kubernetes-pods", instance="standby"}', values: '1x21'}
    alert_rule_test:
      - {eval_time: 9m, alertname: ShiftwatchDown}
      - eval_time: 15m
        alertname: ShiftwatchDown
        exp_alerts:
          - exp_labels: {severity: critical, job: kubernetes-pods, instance: ours}
            exp_annotations: {summary: "The monitor cannot be scraped."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_outbox_depth{sink="Slack"}', values: '0x30'}
      - {series: 'shiftwatch_sink_failing{sink="Slack"}', values: '0 1x29'}
      - {series: 'shiftwatch_feed_age_seconds{feed="group", instance="one"}', values: '1x30'}
      - {series: 'shiftwatch_feed_age_seconds{feed="group", instance="two"}', values: '1x30'}
      - {series: 'shiftwatch_feed_age_seconds{feed="other", instance="three"}', values: '1x30'}
      - {series: 'shiftwatch_events_total{stream="a", instance="three"}', values: '5x30'}
      - {series: 'shiftwatch_events_total{stream="a", instance="one"}', values: '5x30'}
      - {series: 'shiftwatch_events_total{stream="a", instance="two"}', values: '5x30'}
    alert_rule_test:
      - eval_time: 19m
        alertname: ShiftwatchSinkFailing
        exp_alerts:
          - exp_labels: {severity: critical, sink: Slack}
            exp_annotations: {summary: "Slack takes no records. /v1/status says why."}
      - eval_time: 19m
        alertname: ShiftwatchStreamSplit
        exp_alerts:
          - exp_labels: {severity: warning, feed: group, stream: a}
            exp_annotations: {summary: "Two workers each watch a part of a. Its producers disagree on its partition."}
  - interval: 1m
    input_series:
      - {series: 'shiftwatch_limit_used_ratio{limit="streams"}', values: '0.5x4 0.95x9 1x9'}
      - {series: 'shiftwatch_limit_used_ratio{limit="history"}', values: '1x24'}
      - {series: 'shiftwatch_changepoints_total{stream="late"}', values: '_x20 1x20'}
      - {series: 'shiftwatch_notice_age_seconds{stream="late"}', values: '_x20 5+60x20'}
    alert_rule_test:
      - {eval_time: 12m, alertname: ShiftwatchLimitReached}
      - eval_time: 12m
        alertname: ShiftwatchLimitNear
        exp_alerts:
          - exp_labels: {severity: warning, limit: streams}
            exp_annotations: {summary: "The monitor has used nine tenths of --max-streams."}
      - eval_time: 16m
        alertname: ShiftwatchLimitReached
        exp_alerts:
          - exp_labels: {severity: warning, limit: streams}
            exp_annotations: {summary: "The monitor has reached --max-streams."}
      - eval_time: 21m
        alertname: ShiftwatchStreamChanged
        exp_alerts:
          - exp_labels: {severity: warning, stream: late}
            exp_annotations: {summary: "late has changed. The Shiftwatch dashboard says how."}
      - {eval_time: 35m, alertname: ShiftwatchStreamChanged}

  - interval: 1m
    input_series:
      - {series: 'shiftwatch_failed_detectors{detector="volume"}', values: '0x4 1x4 0x4'}
    alert_rule_test:
      - {eval_time: 3m, alertname: ShiftwatchDetectorFailed}
      - eval_time: 6m
        alertname: ShiftwatchDetectorFailed
        exp_alerts:
          - exp_labels: {severity: warning, detector: volume}
            exp_annotations:
              summary: "The detector volume has failed in some stream. /v1/status says where; a restart tries it again."
      - {eval_time: 12m, alertname: ShiftwatchDetectorFailed}

groups:
  - name: shiftwatch-changes
    rules:
      # A stream's count is part of its state, so it carries over restarts and from worker to worker.
      # Alerts that are not rare enough for people (--notify-rarer-than) do not fire this.
      # Among very many streams, one may get its series only with its alert. The last line is for that.
      - alert: ShiftwatchStreamChanged
        expr: >-
          max by (stream) (shiftwatch_changepoints_total) > min by (stream) (min_over_time(shiftwatch_changepoints_total[10m]))
          unless min by (stream) (shiftwatch_notice_age_seconds) > 600
          or (min by (stream) (shiftwatch_notice_age_seconds) < 600 unless on (stream) shiftwatch_changepoints_total offset 10m)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} has changed. The Shiftwatch dashboard says how."
      # Streams come and go, so this is about a whole feed: ten minutes of silence, and longer than at any time in the
      # week up to yesterday. Shiftwatch itself reports an established stream that falls silent.
      - alert: ShiftwatchFeedStopped
        expr: >-
          min by (feed) (shiftwatch_feed_age_seconds) > 600
          unless min by (feed) (shiftwatch_feed_age_seconds)
          <= 60 + max_over_time(min by (feed) (shiftwatch_feed_age_seconds)[7d:1m] offset 1d)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feed }} has stopped getting events."
  - name: shiftwatch-health
    rules:
      - alert: ShiftwatchDown
        # Whatever its job is called, a target is ours if it has shown our metrics.
        expr: >-
          up{job="shiftwatch"} == 0 or up{app="shiftwatch"} == 0
          or (up == 0 and on (job, instance) last_over_time(shiftwatch_ready[1d]))
          or absent(shiftwatch_ready or up{job="shiftwatch"} or up{app="shiftwatch"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The monitor cannot be scraped.
      - alert: ShiftwatchNotReady
        expr: shiftwatch_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The monitor takes in no events. /readyz says why.
      - alert: ShiftwatchCheckpointOld
        expr: shiftwatch_checkpoint_age_seconds > 120
        labels: {severity: warning}
        annotations:
          summary: Nothing has been made durable for two minutes.
      - alert: ShiftwatchFallingBehind
        expr: shiftwatch_consumer_lag > 10000 and deriv(shiftwatch_consumer_lag[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The lag of partition {{ $labels.partition }} is growing."
      - alert: ShiftwatchSinkFailing
        expr: shiftwatch_sink_failing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sink }} takes no records. /v1/status says why."
      - alert: ShiftwatchRecordsRefused
        # A count may be above 0 from its first scrape, which is no increase.
        expr: >-
          increase(shiftwatch_sink_refused_total[15m]) > 0
          or (shiftwatch_sink_refused_total > 0 unless shiftwatch_sink_refused_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: "Records for {{ $labels.sink }} were passed over. /v1/status says why."
      - alert: ShiftwatchRejectingEvents
        expr: >-
          sum by (instance) (rate(shiftwatch_events_rejected_total[5m]))
          > 0.01 * (sum by (instance) (rate(shiftwatch_events_accepted_total[5m]))
          or sum by (instance) (rate(shiftwatch_events_total[5m])) or 0 * sum by (instance) (shiftwatch_ready))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than one event in a hundred is rejected. The dead letters say why.
      - alert: ShiftwatchLimitReached
        expr: shiftwatch_limit_used_ratio{limit!="history"} >= 1
        labels: {severity: warning}
        annotations:
          summary: "The monitor has reached --max-{{ $labels.limit }}."
      - alert: ShiftwatchLimitNear
        expr: shiftwatch_limit_used_ratio{limit!="history"} >= 0.9 < 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The monitor has used nine tenths of --max-{{ $labels.limit }}."
      - alert: ShiftwatchStreamSplit
        expr: >-
          count by (feed, stream) (shiftwatch_events_total * on (instance) group_left (feed) (0 * shiftwatch_feed_age_seconds))
          > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Two workers each watch a part of {{ $labels.stream }}. Its producers disagree on its partition."
      - alert: ShiftwatchSourceGap
        expr: increase(shiftwatch_source_gaps_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The source lost events before they could be read.
      - alert: ShiftwatchDetectorFailed
        expr: shiftwatch_failed_detectors > 0
        labels: {severity: warning}
        annotations:
          summary: "The detector {{ $labels.detector }} has failed in some stream. /v1/status says where; a restart tries it again."

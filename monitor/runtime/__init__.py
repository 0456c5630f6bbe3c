"""The two run loops, the outbox and the metrics. Threads and clocks live here and above."""

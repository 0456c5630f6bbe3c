"""The local run loop, the outbox and the metrics. Threads and clocks are used only here and in higher layers."""

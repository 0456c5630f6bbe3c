"""The local run loop and the metrics."""

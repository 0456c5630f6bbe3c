"""The outside world: wire formats, sources and sinks."""

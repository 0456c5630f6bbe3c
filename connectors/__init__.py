"""Input and output: wire formats, file reading, sources, sinks and Kafka."""

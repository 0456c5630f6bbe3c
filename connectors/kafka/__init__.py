"""Kafka as a source, a sink and a home for state."""

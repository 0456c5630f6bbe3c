"""Kafka clients: reading events, writing records, and storing state."""

"""Sources of events, one module each. Kafka has a package of its own."""

"""Where events come from: one module per source. Kafka has a package of its own."""

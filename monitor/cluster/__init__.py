"""The Kafka worker, its partition tasks, and the view that a consumer group shares."""

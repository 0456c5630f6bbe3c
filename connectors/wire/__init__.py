"""The formats of events, batches, records and dead letters."""

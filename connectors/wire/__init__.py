"""What goes over the wire: events, batches, records and dead letters."""

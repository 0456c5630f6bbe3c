"""Which column holds which field of an event."""

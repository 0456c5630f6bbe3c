"""Works out which column holds which field of an event."""

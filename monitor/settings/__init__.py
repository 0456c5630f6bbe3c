"""What a user may set, and what it means to the connectors."""

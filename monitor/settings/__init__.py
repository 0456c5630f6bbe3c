"""The settings, and their conversion to the values that connectors take."""

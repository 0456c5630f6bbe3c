"""Watchers, and the life of an alert."""

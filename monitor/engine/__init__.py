"""Turns events into records. Nothing in this package uses a thread, a lock, the clock or a file."""

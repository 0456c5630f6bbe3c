"""Bytes to events: formats, columns, values and dates."""

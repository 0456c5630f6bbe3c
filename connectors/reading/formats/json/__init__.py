"""Decodes JSON and JSON Lines."""

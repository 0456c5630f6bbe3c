"""Bytes to rows: one module per format."""

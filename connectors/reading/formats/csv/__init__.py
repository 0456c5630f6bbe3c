"""Decodes CSV and other delimited tables."""

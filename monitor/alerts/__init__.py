"""Findings as sentences and as estimates."""

"""Cells to values: names, timestamps, results and filters."""

"""Parses and checks cells: names, timestamps, results and filters."""

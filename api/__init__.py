"""Shiftwatch."""

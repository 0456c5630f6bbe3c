"""Signals of edge streams that need no model: single accounts, and volume."""

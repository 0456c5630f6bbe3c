"""Scores on real streams: `make field`."""

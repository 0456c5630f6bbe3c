"""Scores on real streams: `make field`."""

from pathlib import Path

DATA = Path(__file__).parents[3] / "shared" / "data"

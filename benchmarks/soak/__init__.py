"""Long runs and large states."""

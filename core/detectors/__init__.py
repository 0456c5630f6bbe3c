"""The streaming detectors: their interface, the event buffer that they share, and a folder for each signal."""

"""The models, searches and detectors: arrays in, frozen dataclasses out. No I/O, clock or logging."""

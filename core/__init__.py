"""The mathematics: arrays in, frozen dataclasses out. No I/O, clock or logging."""

"""Events in, records out. No thread, lock, clock or file."""

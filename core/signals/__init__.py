"""The signals, each in a folder of its own, and the registry that lists them. No signal imports another."""

"""Brokers, receivers and processes on loopback, for tests and benchmarks."""

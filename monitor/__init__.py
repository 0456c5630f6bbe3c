"""The monitor: its settings, streams, run loops, stored state, web pages and command line."""

"""The service: settings, streams, the run loop, state, the web and the command line."""

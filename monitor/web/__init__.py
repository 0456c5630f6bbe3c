"""The HTTP server: the API, the probes, the metrics and the dashboard."""

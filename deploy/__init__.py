"""Deployment files, and the same pipeline as local processes."""

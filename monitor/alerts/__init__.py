"""Builds and stores records, groups alerts into incidents, and decides which alerts notify people."""

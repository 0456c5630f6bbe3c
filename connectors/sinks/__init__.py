"""Destinations for records, one module per service. A sink only builds the payload and classifies the reply."""

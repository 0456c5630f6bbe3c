"""Builds records, gives them their severity and their incident, and stores them."""

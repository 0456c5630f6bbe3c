"""Preferential attachment: the tree and directed models."""

"""Retrospective searches for changepoints in a whole history. Most work on any `interface.Model`.

The methods are those of Cirkovic, Wang and Zhang for edges, and of Li, Wang and Rinaldo for matches. See
docs/methods.md.
"""

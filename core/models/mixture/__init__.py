"""A mixture of the ways in which an edge's target may be chosen. The papers' choice is a special case of it."""

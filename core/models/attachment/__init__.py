"""Preferential attachment: the tree model of Cirkovic, Wang and Zhang, and the directed model of Wan et al."""

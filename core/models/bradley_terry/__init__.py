"""Pairwise comparisons: the Bradley-Terry model, with draws and home advantage."""

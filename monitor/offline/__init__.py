"""Work on whole histories: detect, fit and simulate."""

"""Work on a whole history at once, for the commands detect, fit, inspect and simulate."""

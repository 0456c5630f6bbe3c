"""A league's running ratings, which follow teams as they drift, and the match forecasts made from them."""

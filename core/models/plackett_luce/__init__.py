"""The Plackett-Luce model of races: each place goes to one of those left, in proportion to exp(strength)."""

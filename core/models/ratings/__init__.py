"""A league's ratings for today, its forecasts, and the turns in its teams' fortunes."""

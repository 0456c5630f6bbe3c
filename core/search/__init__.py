"""Where to cut. Each search is written once, against `model.Model`."""

"""Stored state: checkpoints, their encoding and migrations, and the folder that holds them."""

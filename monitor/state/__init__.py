"""What is stored: checkpoints, the folder that holds them, and the history of records."""

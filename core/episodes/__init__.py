"""The life of an alert. Signals measure, and the tracker here opens, revises and ends what they report."""

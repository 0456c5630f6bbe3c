"""Bytes to rows of text: a file or a folder for each format."""

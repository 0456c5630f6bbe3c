"""Decodes bytes into rows of text, with a file or a folder for each format."""

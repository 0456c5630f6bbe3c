"""Turns bytes into events: `formats` decodes rows, `columns` finds the fields, and `values` checks the cells."""

"""Reports on how input was read: its layout, and what is not understood."""

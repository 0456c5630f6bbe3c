"""Reports on how input was read: its layout, doubtful names, and the share of rejected rows."""

"""What pages, HTML reports and CSV files show."""

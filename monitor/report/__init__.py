"""The data and scripts for the dashboard's pages, HTML reports and CSV files."""

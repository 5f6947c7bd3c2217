"""Loading what happened before the gateway's time from CSV files."""

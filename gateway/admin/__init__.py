"""What an operator sees: logs, metrics, the JSON API and the console."""

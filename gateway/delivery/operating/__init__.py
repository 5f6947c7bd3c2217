"""What an operator asks of delivery: the log, usage, explanations and manual actions."""

"""What stands in a request's way, and charging it. Start with `admit.py`."""

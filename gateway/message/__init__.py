"""A message and its life. Pure: `record.py` is what it holds, and `machine.py` is every way in which it changes."""

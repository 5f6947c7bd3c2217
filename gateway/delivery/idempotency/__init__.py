"""Recognising a request that has been seen before. `machine.py` has the rules, and `claims.py` applies them."""

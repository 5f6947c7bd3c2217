"""A message's life: admit, attempt, retry, settle, defer. Start with `gateway.py`, then `courier.py`."""

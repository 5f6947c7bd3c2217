"""The path of one request: recognise a repeat, admit, attempt, settle. Start with `courier.py`."""

"""Telling the application how messages ended, where their callers could not be told."""

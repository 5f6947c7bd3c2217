"""Sendgate: a reverse proxy that keeps messaging providers' limits and never sends a message twice."""

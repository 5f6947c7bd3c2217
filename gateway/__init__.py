"""Sendgate: a reverse proxy that keeps messaging providers' limits, and retries only what is safe to retry."""

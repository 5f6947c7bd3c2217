"""Deferred messages: their queues, their worker, and taking over from a gateway that has died."""

"""The gateway's two HTTP edges: the listener that clients and webhooks reach, and the client that reaches providers."""

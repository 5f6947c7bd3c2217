"""Customer.io: the App API's transactional sends and broadcasts, and the Track API's events."""

from gateway.providers.customerio.adapter import CustomerIo

__all__ = ["CustomerIo"]

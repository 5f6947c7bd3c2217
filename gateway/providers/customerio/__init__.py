"""Customer.io: the App API's sends, and the events of the Track and Pipelines APIs."""

from gateway.providers.customerio.adapter import CustomerIo

__all__ = ["CustomerIo"]

"""Any provider, described in the policy file."""

from gateway.providers.generic.adapter import Generic

__all__ = ["Generic"]

"""The Sendblue stand-in."""

from gateway.sandbox.sendblue.api import Sendblue

__all__ = ["Sendblue"]

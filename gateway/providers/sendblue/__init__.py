"""Sendblue: iMessage, SMS and RCS conversations over dedicated lines."""

from gateway.providers.sendblue.adapter import Sendblue

__all__ = ["Sendblue"]

"""The OneSignal stand-in."""

from gateway.sandbox.onesignal.api import OneSignal

__all__ = ["OneSignal"]

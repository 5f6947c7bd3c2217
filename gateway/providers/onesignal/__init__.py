"""OneSignal: push, email and SMS messages, custom events, users and subscriptions."""

from gateway.providers.onesignal.adapter import OneSignal

__all__ = ["OneSignal"]

"""Twilio: the Messages API, for SMS, MMS, WhatsApp and RCS."""

from gateway.providers.twilio.adapter import Twilio

__all__ = ["Twilio"]

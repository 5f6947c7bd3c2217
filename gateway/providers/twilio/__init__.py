"""Twilio: the Messages API (SMS, MMS, WhatsApp and RCS), and its other products that reach a person."""

from gateway.providers.twilio.adapter import Twilio

__all__ = ["Twilio"]

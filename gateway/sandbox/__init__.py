"""Stand-in providers. They share no code with the gateway, so they can judge it."""

from gateway.sandbox.customerio import CustomerIO
from gateway.sandbox.email import Email
from gateway.sandbox.faults import FAULTS, Fault, Faults
from gateway.sandbox.onesignal import OneSignal
from gateway.sandbox.sendblue import Sendblue
from gateway.sandbox.server import Sandbox
from gateway.sandbox.standin import Delivery, Exchange, StandIn
from gateway.sandbox.twilio import Twilio
from gateway.sandbox.wire import Response, Webhook

__all__ = [
    "FAULTS",
    "CustomerIO",
    "Delivery",
    "Email",
    "Exchange",
    "Fault",
    "Faults",
    "OneSignal",
    "Response",
    "Sandbox",
    "Sendblue",
    "StandIn",
    "Twilio",
    "Webhook",
]

"""One adapter per provider."""

from importlib import import_module

from gateway.providers.base import Adapter

_ADAPTERS = {
    "onesignal": "OneSignal",
    "sendblue": "Sendblue",
    "customerio": "CustomerIo",
    "twilio": "Twilio",
    "generic": "Generic",
}
# These have no code: the generic adapter reads `policies/<provider>/api.yaml`.
DESCRIBED = ("resend", "sendgrid", "postmark", "mailgun", "expo", "slack", "telegram", "whatsapp")
PROVIDERS = (*_ADAPTERS, *DESCRIBED)


def adapter_for(provider: str) -> type[Adapter]:
    provider = "generic" if provider in DESCRIBED else provider
    adapter: type[Adapter] = getattr(import_module(f"gateway.providers.{provider}"), _ADAPTERS[provider])
    return adapter

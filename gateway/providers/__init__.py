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
PROVIDERS = tuple(_ADAPTERS)


def adapter_for(provider: str) -> type[Adapter]:
    adapter: type[Adapter] = getattr(import_module(f"gateway.providers.{provider}"), _ADAPTERS[provider])
    return adapter

"""Twilio's addresses and ids, each in one spelling."""

from gateway.addresses import normalise

CHANNELS = frozenset({"sms", "whatsapp", "rcs", "messenger"})


def address(written: str, region: str) -> tuple[str, str]:
    """The channel and the plain address: `whatsapp:+1...` is the same person as `+1...`."""
    prefix, colon, rest = written.strip().partition(":")
    channel = prefix.lower()
    if not colon or channel not in CHANNELS:
        return "sms", normalise(written, region)
    return channel, f"messenger:{rest}" if channel == "messenger" else normalise(rest, region)


def sid(written: str) -> str:
    """Two capitals, then lower-case hex."""
    return written[:2].upper() + written[2:].lower()

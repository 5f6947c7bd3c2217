"""`notify`: where the application is told how messages ended."""

from base64 import b64decode

from gateway.clock import DAY
from gateway.config.files import Files
from gateway.config.model import Notify
from gateway.config.nodes import Node

_PREFIX = "whsec_"
_LONGEST_WAIT_IN_DAYS = 30


def build_notify(node: Node, files: Files) -> Notify | None:
    keys = [key for secret in node.section("secret").each() for key in _keys(secret)]
    if (wait := node.get("give_up_after")) and wait.meaning > _LONGEST_WAIT_IN_DAYS * DAY:
        wait.error(f"must be at most {_LONGEST_WAIT_IN_DAYS}d")
    if not node.get("url"):
        return None
    return Notify(
        keys=tuple(dict.fromkeys(keys)),
        ca=files.existing(ca) if (ca := node.get("ca")) else None,
        **node.pick("url", "timeout", "size", "give_up_after"),
    )


def _keys(secret: Node) -> list[bytes]:
    """Libraries read a secret without the prefix as base64, and other code as text. Both get a signature."""
    text: str = secret.meaning
    encoded = text.removeprefix(_PREFIX).rstrip("=")
    try:
        decoded = b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        decoded = b""
    if not text.startswith(_PREFIX):
        return [text.encode(), *filter(None, [decoded])]
    if not decoded:
        secret.error(f"what follows `{_PREFIX}` must be base64, as `openssl rand -base64 32` writes it")
    return [decoded]

"""When a message is to be delivered, and until when."""

import re
from collections.abc import Mapping
from typing import Any

from gateway.clock import SECOND
from gateway.providers.bodies import REMOVE, lenient_text
from gateway.providers.moments import scheduled

FIELDS = frozenset({"send_after", "email_warm_up", "ttl", "delayed_option", "delivery_time_of_day"})

_PER_USER = ("timezone", "last-active")
_SECONDS = re.compile(r"[0-9]{1,7}")
_TIME_OF_DAY = re.compile(r"([01]?[0-9]|2[0-3])(?::[0-9]{2}){0,2} *(?:([ap])\.?m\.?)?")


def start(body: Mapping[str, Any]) -> int | None:
    """None for now. An email warm-up starts with its first stage."""
    match body.get("email_warm_up"):
        case {"stages": [first, *_]} if body.get("kind") == "warmup":
            return scheduled(lenient_text(first, "start"))
    return scheduled(lenient_text(body, "send_after"))


def lifetime(body: Mapping[str, Any]) -> int | None:
    """A push's `ttl`. If each user has a time of their own it runs from then, which the gateway cannot know."""
    seconds = lenient_text(body, "ttl")
    return int(seconds) * SECOND if _SECONDS.fullmatch(seconds) and _option(body) not in _PER_USER else None


def policy_fields(body: Mapping[str, Any]) -> dict[str, str]:
    """Only OneSignal knows each user's time, so policies are told how it will be chosen."""
    if (option := _option(body)) not in _PER_USER:
        return {}
    if option != "timezone":
        return {"delayed_option": option}
    written = lenient_text(body, "delivery_time_of_day").strip().lower()
    if written == "now":  # no time of each user's own, so it must not be spared quiet hours as one
        return {}
    if not (time := _TIME_OF_DAY.fullmatch(written)):
        return {"delayed_option": option, "delivery_hour": "unknown"}
    hour = int(time[1]) % 12 + 12 * (time[2] == "p") if time[2] else int(time[1])
    return {"delayed_option": option, "delivery_hour": str(hour)}


def unscheduled(body: Mapping[str, Any]) -> dict[str, object]:
    """The changes that start delivery at once. Each user's own time of day still holds."""
    if _option(body) == "send_after":
        return {"send_after": REMOVE, "delayed_option": REMOVE}
    return {"send_after": REMOVE}


def _option(body: Mapping[str, Any]) -> str:
    return lenient_text(body, "delayed_option").strip().lower()

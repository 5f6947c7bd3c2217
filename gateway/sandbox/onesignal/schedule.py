"""When a message goes out."""

import re
from datetime import datetime

from gateway.sandbox.wire import Json, Refusal, from_iso, text

ZONE = re.compile(r"\s*(?:GMT|UTC|\b[A-Z]{3,5}(?=[+-]))\s*(?:([+-]\d\d):?(\d\d))?\s*(?:\(.*\))?$")
CLOCKS_DIFFER = 5  # seconds; how much OneSignal allows is not published
ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
FORMATS = (
    "%Y-%m-%d %H:%M:%S",
    "%a %b %d %Y %H:%M:%S",
    "%b %d %Y %H:%M:%S",
    "%B %d %Y %I:%M:%S %p",
    "%a %d %b %Y %H:%M:%S",
)


def due_time(body: Json, now: float) -> float:
    if not body.get("send_after"):
        return now
    if (due := send_time(text(body, "send_after"))) < now - CLOCKS_DIFFER:
        raise Refusal(400, "Notifications may not be scheduled in the past.")
    return max(due, now)


def send_time(value: str) -> float:
    """ISO 8601, or a loose form such as `Thu Sep 24 2015 14:00:00 GMT-0700 (PDT)`. No zone means UTC."""
    zone = ZONE.search(value[:100])
    offset = zone[1] + zone[2] if zone and zone[1] else "+0000"
    local = ORDINAL.sub("", value[: zone.start() if zone else 100]).replace(",", "").replace("Sept ", "Sep ")
    for format in FORMATS:
        try:
            return datetime.strptime(f"{local} {offset}", f"{format} %z").timestamp()
        except ValueError:
            continue
    return from_iso(value, "send_after")

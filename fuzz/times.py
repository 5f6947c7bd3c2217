"""A time is read or passed over, and one that was read can be printed and read again."""

from contextlib import suppress

from fuzz.words import AWKWARD, literals
from gateway.clock import NEVER, rfc3339
from gateway.config.units import parse_duration
from gateway.imports.cells import Dates
from gateway.providers.base import retry_after
from gateway.providers.generic.times import written_moment
from gateway.providers.moments import from_unix, moment
from gateway.wire import Headers, Response

WORDS = [*literals("providers/moments.py", "config/units.py"), "Europe/Paris", "AEST", " at ", "p.m."]


def seeds():
    dates = ["Thu Sep 24 2015 14:00:00 GMT-0700 (PDT)", "Thu Sep 24 14:00:00 PDT 2015", "9/24/2015, 2 PM"]
    dates += ["2015-09-25 07:00:00 AEST+1000", "Thu, 24 Sep 2015 21:00:00 GMT", "1h30m"]
    return [text.encode() for text in (*dates, *AWKWARD)]


def check(data):
    text = data.decode(errors="replace")
    for found in (moment(text), from_unix(text), written_moment(text)):
        assert found is None or (0 <= found < NEVER and moment(rfc3339(found)) == found)
    retry_after(Response(429, Headers({"Retry-After": text})), 0)
    for read in (Dates(NEVER).read, parse_duration):
        with suppress(ValueError):
            read(text)

"""A CSV file is refused, or each of its rows is read or reported. The first byte chooses the options."""

import gzip
import io
from contextlib import suppress
from functools import partial

import msgspec

from fuzz.words import AWKWARD, literals
from gateway.imports import lists, reading
from gateway.imports.cells import Dates
from gateway.imports.conversations import Assumptions
from gateway.imports.table import BadFile, Table
from tests.providers.samples import KEY, LINE, NOW

WORDS = [*literals("imports", "providers/onesignal/export.py"), *(w for w in AWKWARD if 0 < len(w) < 60)]

_PROVIDERS = ("onesignal", "twilio", "sendblue", "customerio")
_FILES = [
    f"number,line,direction,date,Message Body\n+14155550123,{LINE},inbound,12/15/2026 10:00,STOP\n",
    f"From;To;Body;Status;SentDate;Direction\n{LINE};+14155550123;Hi;delivered;2026-01-01T09:00:00Z;outbound-api\n",
    'phone,status\n"(415) 555-0123",unsubscribed\n4155550124,subscribed\n',
    "id,identifier,device_type,invalid_identifier,external_user_id,last_active,notification_types\n"
    f"{KEY},+14155550123,14,f,NULL,2026-01-01 09:00:00,-2\n",
    "+14155550123\nann@example.com\n",
]


def seeds():
    for options in range(8):
        for text in _FILES:
            yield bytes([options]) + text.encode()
    yield from (b"\x01" + _FILES[0].encode("utf-16"), b"\x01" + gzip.compress(_FILES[0].encode()))


def check(data):
    options = data[0] if data else 0
    provider, all_opted_out = _PROVIDERS[options % 4], bool(options & 4)
    assume = Assumptions(
        "US",
        Dates(NOW),
        NOW,
        needs_line=provider in _PROVIDERS[1:3],
        all_opted_out=all_opted_out,
        provider=provider,
    )

    def table():
        return Table(
            io.BufferedReader(io.BytesIO(data[1:])),
            partial(reading.is_header, all_opted_out=all_opted_out),
            name_columns=lambda row: lists.name_columns(row, "US") if all_opted_out else None,
        )

    with suppress(BadFile):
        how = reading.decide(table(), "upstream", assume)
        for row in table():
            try:
                facts = [] if row.problem else how.facts(row.cells)
            except ValueError:
                continue
            msgspec.msgpack.encode(facts)

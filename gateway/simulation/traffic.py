"""Reading a traffic file, a line at a time."""

import codecs
import gzip
import io
import itertools
import zlib
from collections.abc import Iterator
from datetime import datetime
from typing import Any, cast

import msgspec
from msgspec import UNSET, Struct, UnsetType

from gateway.clock import NEVER, from_datetime, rfc3339
from gateway.simulation import neutral, outcomes

LONGEST_LINE = 32 * 2**20  # characters

_GZIP = b"\x1f\x8b"


class BadTraffic(Exception):
    """The text names the line and quotes nothing of it."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")


class Line(Struct):
    """Other keys, such as a log's own, are ignored."""

    at: str
    upstream: str
    method: str = "POST"
    path: str | None = None
    headers: dict[str, str | int] | None = None
    body: Any = None
    webhook: dict[str, Any] | str | UnsetType = UNSET
    send_id: Any = None  # any name for a request, by which a later line gives its `receipt`
    receipt: Any = None

    @property
    def is_receipt(self) -> bool:
        return self.path is None and self.webhook is UNSET and self.receipt is not None


_decode = msgspec.json.Decoder(Line).decode


def read(file: io.BufferedReader) -> Iterator[tuple[int, int, Line]]:
    """Each line that is not blank, with its number and its moment. Raises BadTraffic."""
    latest, latest_number = 0, 0
    for number, text in _texts(file):
        try:
            line = _parse(text)
            at = parse_moment(line.at, "`at` ")
        except ValueError as error:
            raise BadTraffic(number, str(error)) from None
        if at < latest:
            reason = (
                f"{rfc3339(at)} is before line {latest_number}'s {rfc3339(latest)}; sort the lines by `at`"
            )
            raise BadTraffic(number, f"out of order: {reason}")
        latest, latest_number = at, number
        yield number, at, line


def parse_moment(text: str, subject: str = "") -> int:
    try:
        if 0 < (moment := from_datetime(datetime.fromisoformat(text.upper()))) < NEVER:
            return moment
    except ValueError:
        pass
    raise ValueError(f"{subject}is not a time like 2026-03-08T07:00:00Z")


def _parse(text: str) -> Line:
    try:
        line = _decode(text)
        if line.path and line.path.startswith(neutral.PATH):  # JSON, whatever the provider takes
            line.body = msgspec.json.encode(msgspec.convert(line.body, neutral.NeutralCall)).decode()
    except msgspec.ValidationError as error:
        raise ValueError(f"not a traffic line: {error}") from None
    except msgspec.DecodeError as error:
        raise ValueError(f"not one JSON object: {error}") from None
    except UnicodeError:
        raise ValueError("not valid UTF-8") from None
    except RecursionError:
        raise ValueError("nested too deeply") from None
    if line.is_receipt:
        if line.receipt not in outcomes.WORDS or not isinstance(line.send_id, str):
            raise ValueError(
                f"a `receipt` needs a `send_id` as text, and is one of {', '.join(outcomes.WORDS)}"
            )
    elif (line.path is None) == (line.webhook is UNSET):
        raise ValueError("needs either `path`, for a request, or `webhook`")
    if line.path is not None and not line.path.startswith("/"):
        raise ValueError("`path` must start with a slash, and have no host")
    return line


def _texts(file: io.BufferedReader) -> Iterator[tuple[int, str]]:
    number = 1
    try:
        if file.peek(2).startswith(_GZIP):
            file = cast(io.BufferedReader, gzip.GzipFile(fileobj=file))
        is_wide = file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        reader = io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8", "surrogateescape", newline="\n")
        for number in itertools.count(1):
            if not (text := reader.readline(LONGEST_LINE + 1)):
                reader.detach()  # the file is the caller's to close
                return
            if len(text) > LONGEST_LINE:
                raise BadTraffic(number, f"longer than the limit of {LONGEST_LINE:,} characters")
            if text := text.lstrip("\ufeff").strip():  # files joined end to end have several marks
                yield number, text
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise BadTraffic(number, f"the file cannot be read from here on: {error}") from None

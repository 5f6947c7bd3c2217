"""HTTP as plain values, so that a stand-in needs no socket."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote

import orjson
from multidict import CIMultiDict

MAX_BODY = 32 * 2**20  # above any provider's own limit

Json = dict[str, Any]


class Response(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes

    def json(self) -> Any:
        return orjson.loads(self.body)


class Webhook(NamedTuple):
    """A signed request from a provider, ready to post."""

    url: str
    headers: Mapping[str, str]
    body: bytes


class Refusal(Exception):
    """Ends a request with an error, which the stand-in words in its provider's shape."""

    def __init__(
        self, status: int, message: str, *, code: int | str | None = None, retry_after: int | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.code = code
        self.retry_after = retry_after


@dataclass
class Request:
    at: float
    method: str
    target: str
    headers: CIMultiDict[str]
    body: bytes

    @cached_property
    def segments(self) -> list[str]:
        return [unquote(part) for part in self.target.partition("?")[0].split("/") if part]

    @cached_property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(self.target.partition("?")[2]))

    @cached_property
    def content(self) -> bytes:
        """The body without its content encoding."""
        if self.headers.get("Content-Encoding", "").lower() not in ("gzip", "x-gzip", "deflate"):
            return self.body
        try:
            content = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(self.body, MAX_BODY + 1)
        except zlib.error:
            raise Refusal(400, "The body does not match its Content-Encoding") from None
        if len(content) > MAX_BODY:
            raise Refusal(413, f"The body is larger than {MAX_BODY} bytes")
        return content

    def json(self) -> Json:
        try:
            document = orjson.loads(self.content)
            orjson.dumps([[[[document]]]])  # it must still be writable inside an answer or a record
        except orjson.JSONDecodeError:
            raise Refusal(400, "The body is not valid JSON") from None
        except orjson.JSONEncodeError:
            raise Refusal(400, "The body is nested too deeply") from None
        if not isinstance(document, dict):
            raise Refusal(400, "The body must be a JSON object")
        return document

    def form(self) -> Json:
        """Form fields. A repeated name, or one ending in `[]`, gives a list."""
        fields: Json = {}
        for name, value in parse_qsl(self.content.decode(errors="replace")):
            fields.setdefault(name, []).append(value)
        return {
            name.removesuffix("[]"): values if len(values) > 1 or name.endswith("[]") else values[0]
            for name, values in fields.items()
        }

    def number(self, name: str, default: int) -> int:
        """A query parameter that is a whole number."""
        value = self.query.get(name, str(default))
        if not value.isdecimal() or len(value) > 18:
            raise Refusal(400, f"{name} must be a whole number")
        return int(value)

    def token(self, *schemes: str) -> str:
        """What follows one of these schemes in the Authorization header, or an empty string."""
        scheme, _, token = self.headers.get("Authorization", "").partition(" ")
        return token.strip() if scheme.lower() in schemes else ""

    def basic_auth(self) -> tuple[str, str]:
        try:
            user, _, password = base64.b64decode(self.token("basic")).decode().partition(":")
        except ValueError:
            return "", ""
        return user, password


def answer(document: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(status, {"Content-Type": "application/json", **(headers or {})}, orjson.dumps(document))


def text(document: Json, name: str, *, required: bool = False) -> str:
    value = document.get(name)
    if value is not None and not isinstance(value, str):
        raise Refusal(400, f"{name} must be a string")
    if required and not value:
        raise Refusal(400, f"{name} is required")
    return value or ""


def texts(document: Json, name: str, most: int) -> list[str]:
    values = document.get(name) or []
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise Refusal(400, f"{name} must be a list of strings")
    if len(values) > most:
        raise Refusal(400, f"{name} may hold at most {most} entries")
    return values


def child(document: Json, name: str) -> Json:
    value = document.get(name) or {}
    if not isinstance(value, dict):
        raise Refusal(400, f"{name} must be an object")
    return value


def children(document: Json, name: str) -> list[Json]:
    values = document.get(name) or []
    if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
        raise Refusal(400, f"{name} must be a list of objects")
    return values


def iso(at: float) -> str:
    return datetime.fromtimestamp(at, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def from_iso(value: str, name: str) -> float:
    try:
        moment = datetime.fromisoformat(value)
    except ValueError:
        raise Refusal(400, f"{name} is not a valid time") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

"""Reading the API's requests and writing its answers. Every error is `{"error": "what went wrong"}`."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from gateway.clock import NEVER, from_datetime, rfc3339
from gateway.config.problems import suggest
from gateway.config.units import parse_duration
from gateway.store.base import StoreUnavailable

T = TypeVar("T")
Document = dict[str, object]

STORE_IS_DOWN = "the store is unavailable; try again shortly"


class ApiError(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Reasoned(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """An action's body. The audit log has read its `reason`."""

    reason: str | None = None


def answer(document: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(document), status=status, content_type="application/json")


def moment(at: int) -> str | None:
    """Null stands for a moment that is not set, or will never come."""
    return rfc3339(at) if 0 < at < NEVER else None


def query(request: web.Request, known: Collection[str]) -> dict[str, str]:
    """The parameters that have a value. A misspelt filter is refused, since ignoring it would match too much."""
    for name in request.query:
        if name not in known:
            raise ApiError(400, f"there is no such parameter; {suggest(name, known)}")
        if len(request.query.getall(name)) > 1:
            raise ApiError(400, f"`{name}` is given more than once")
        if not _is_unicode(request.query[name]):
            raise ApiError(400, f"`{name}` is not UTF-8")
    return {name: value for name, given in request.query.items() if (value := given.strip())}


def page_size(given: dict[str, str], *, default: int, most: int) -> int:
    text = given.get("limit", str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 10 and 1 <= int(text) <= most):
        raise ApiError(400, f"`limit` must be a number from 1 to {most}")
    return int(text)


def time_range(given: dict[str, str], now: int) -> tuple[int, int]:
    """`since` is 0 and `until` is NEVER where they are not given."""
    since = _time("since", given["since"], now) if "since" in given else 0
    until = _time("until", given["until"], now) if "until" in given else NEVER
    if since > until:
        raise ApiError(400, "`since` is after `until`")
    return since, until


async def body(request: web.Request, shape: type[T]) -> T:
    """No body at all is an empty object."""
    try:
        return msgspec.json.decode((await request.read()).strip() or b"{}", type=shape)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise ApiError(400, f"the body is not as expected: {error}") from None
    except RecursionError:
        raise ApiError(400, "the body is nested too deeply") from None


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ApiError as error:
        response = answer({"error": str(error)}, error.status)
        if error.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
    except StoreUnavailable:
        response = answer({"error": STORE_IS_DOWN}, 503)
        response.headers["Retry-After"] = "1"
    except web.HTTPNotFound:
        response = answer({"error": "there is no such route; /api/openapi.json lists them"}, 404)
    except web.HTTPMethodNotAllowed as error:
        response = answer({"error": f"this route takes {' or '.join(sorted(error.allowed_methods))}"}, 405)
        response.headers["Allow"] = error.headers["Allow"]
    except web.HTTPRequestEntityTooLarge:
        response = answer({"error": f"the body is larger than {request.client_max_size} bytes"}, 413)
    return response


def _time(name: str, text: str, now: int) -> int:
    with suppress(ValueError):
        return max(1, now - parse_duration(text))
    with suppress(ValueError, OverflowError):
        text = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text)  # an unescaped plus came as a space
        return min(max(1, from_datetime(datetime.fromisoformat(text.upper()))), NEVER)
    raise ApiError(400, f"`{name}` must be a time such as 2027-01-31T09:00:00Z, or how long ago, such as 24h")


def _is_unicode(text: str) -> bool:
    return not any("\ud800" <= character <= "\udfff" for character in text)

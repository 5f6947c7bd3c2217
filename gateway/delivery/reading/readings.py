"""The gateway's own questions to a provider."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

import structlog

from gateway.clock import SECOND
from gateway.delivery.context import Route
from gateway.delivery.message import REJECTED, SENT
from gateway.delivery.ports import Result
from gateway.providers.reports import Reports
from gateway.store.base import StoreUnavailable
from gateway.wire import Request, Response

Read = Callable[[Route, Request], Awaitable[Result]]
T = TypeVar("T")

_PATIENCE = 10 * SECOND

log = structlog.get_logger()


class Unanswered(Exception):
    """`status` is the provider's, or 0 if the question was never asked or never answered."""

    def __init__(self, reason: str, status: int = 0) -> None:
        super().__init__(reason)
        self.status = status


def reports_of(route: Route) -> Reports | None:
    upstream = route.upstream
    if not (upstream.api_key and upstream.app_id):
        return None
    return route.adapter.reports(upstream.app_id, upstream.api_key, upstream.organization_key)


async def ask(read: Read, route: Route, request: Request, understand: Callable[[Response], T | None]) -> T:
    """Raises Unanswered, whose text never quotes the answer: View app's holds the app's push credentials."""
    try:
        async with asyncio.timeout(_PATIENCE / SECOND):
            result = await read(route, request)
    except TimeoutError:
        raise Unanswered("no answer came in time") from None
    except StoreUnavailable:
        raise Unanswered("the store is unavailable") from None
    status = result.response.status
    if result.status == REJECTED:
        raise Unanswered(f"policy {result.policy} left no room to ask")
    if result.status != SENT:
        raise Unanswered(f"the request ended with HTTP {status}", status)
    if (value := understand(result.response)) is None:
        raise Unanswered("the answer did not hold what was asked for", status)
    return value


async def repeat(turn: Callable[[], Awaitable[int]], name: str) -> None:
    """Take turns for ever. Each returns how long to pause."""
    while True:
        pause = 3 * SECOND
        try:
            pause = await turn()
        except StoreUnavailable:
            pass  # the heartbeat reports it
        except Exception:
            log.exception(f"{name} failed")
        await asyncio.sleep(pause / SECOND)

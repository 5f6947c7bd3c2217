"""The gateway's own questions to a provider."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from gateway.clock import SECOND
from gateway.providers.reports import Reports
from gateway.store.base import StoreUnavailable
from gateway.upstreams import Upstream
from gateway.wire import Request, Response

Read = Callable[[Upstream, Request], Awaitable[Response]]  # raises Unanswered
T = TypeVar("T")

_PATIENCE = 10 * SECOND


class Unanswered(Exception):
    """`status` is the provider's, or 0 if the question was never asked or never answered."""

    def __init__(self, reason: str, status: int = 0) -> None:
        super().__init__(reason)
        self.status = status


def reports_of(upstream: Upstream) -> Reports | None:
    config = upstream.config
    if not (config.api_key and config.app_id):
        return None
    return upstream.adapter.reports(config.app_id, config.api_key, config.organization_key)


async def ask(
    read: Read, upstream: Upstream, request: Request, understand: Callable[[Response], T | None]
) -> T:
    """Raises Unanswered, whose text never quotes the answer: View app's holds the app's push credentials."""
    try:
        async with asyncio.timeout(_PATIENCE / SECOND):
            response = await read(upstream, request)
    except TimeoutError:
        raise Unanswered("no answer came in time") from None
    except StoreUnavailable:
        raise Unanswered("the store is unavailable") from None
    if (value := understand(response)) is None:
        raise Unanswered("the answer did not hold what was asked for", response.status)
    return value

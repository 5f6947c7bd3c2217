"""`/api/messages`: the delivery log, and what an operator can do to it."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated

from aiohttp import web
from msgspec import Meta

from gateway.admin import exchange, export, guard, views
from gateway.admin.delivery_log import DeliveryLog, Filter, is_id
from gateway.admin.exchange import ApiError, answer
from gateway.admin.operator import NoSuchMessage, NotAllowed, Operator
from gateway.clock import SECOND
from gateway.config.problems import suggest
from gateway.message.record import RECEIPTS, STATUSES, Message, Status
from gateway.people.lookup import Lookup
from gateway.store.base import StoreUnavailable

MOST_AT_ONCE = 200

_FILTERS = (
    "status",
    "upstream",
    "campaign",
    "policy",
    "recipient",
    "person",
    "client",
    "receipt",
    "since",
    "until",
)
_PATIENCE = 2 * SECOND  # for a retry to be judged before it is answered

Action = Callable[[str], Awaitable[Message]]


class _Retry(exchange.Reasoned):
    ignore_limits: bool = False


class _Settle(exchange.Reasoned):
    sent: bool


class _Many(exchange.Reasoned):
    ids: Annotated[list[str], Meta(min_length=1, max_length=MOST_AT_ONCE)]


class _RetryMany(_Many):
    ignore_limits: bool = False


class Messages:
    def __init__(self, log: DeliveryLog, operator: Operator, lookup: Lookup) -> None:
        self._log = log
        self._operator = operator
        self._lookup = lookup

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/messages", self._list),
            web.get("/api/messages.csv", self._export, allow_head=False),
            web.post("/api/messages/retry", self._retry_many),
            web.post("/api/messages/cancel", self._cancel_many),
            web.get("/api/messages/{id}", self._show),
            web.post("/api/messages/{id}/retry", self._retry),
            web.post("/api/messages/{id}/cancel", self._cancel),
            web.post("/api/messages/{id}/settle", self._settle),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        given = exchange.query(request, (*_FILTERS, "cursor", "limit"))
        limit = exchange.page_size(given, default=50, most=MOST_AT_ONCE)
        if (cursor := given.get("cursor", "")) and not is_id(cursor):
            raise ApiError(400, "`cursor` must be the `next_cursor` of an earlier page")
        page = await self._log.page(await self._filter(given), cursor=cursor, limit=limit)
        return answer(
            {"messages": list(map(views.summary, page.messages)), "next_cursor": page.next_cursor or None}
        )

    async def _export(self, request: web.Request) -> web.StreamResponse:
        pages = self._log.pages(await self._filter(exchange.query(request, _FILTERS)))
        first = await anext(pages)  # while a failure can still have its status
        response = web.StreamResponse(
            headers={
                "Content-Type": "text/csv; charset=utf-8",
                "Content-Disposition": 'attachment; filename="deliveries.csv"',
            }
        )
        try:
            await response.prepare(request)
            await response.write(export.HEADER + export.rows(first))
            async for messages in pages:
                await response.write(export.rows(messages))
        except (StoreUnavailable, ConnectionError):
            if request.transport:  # so that a part is not taken for the whole
                request.transport.abort()
        return response

    async def _filter(self, given: dict[str, str]) -> Filter:
        statuses = {word.strip().lower() for word in given.get("status", "").split(",")} - {""}
        if unknown := statuses.difference(STATUSES):
            raise ApiError(400, f"there is no such `status`; {suggest(min(unknown), sorted(STATUSES))}")
        upstream = given.get("upstream", "")
        if upstream and upstream not in (known := await self._log.upstream_names()):
            raise ApiError(400, f"there is no such `upstream`; {suggest(upstream, known)}")
        if "recipient" in given and "person" in given:
            raise ApiError(400, "give `recipient` or `person`, not both")
        if (receipt := given.get("receipt", "").lower()) not in ("", *RECEIPTS):
            raise ApiError(400, f"there is no such `receipt`; {suggest(receipt, RECEIPTS)}")
        tags = None
        if address := given.get("recipient") or given.get("person"):
            tags = frozenset(await self._lookup.tags_of(address, whole_person="person" in given))
        return Filter(
            frozenset(map(Status, statuses)),
            upstream,
            given.get("campaign", ""),
            given.get("policy", ""),
            tags,
            given.get("client", ""),
            receipt,
            *exchange.time_range(given, self._log.store.clock.now()),
        )

    async def _show(self, request: web.Request) -> web.Response:
        detail = views.detail(await self._find(request.match_info["id"]))
        return answer(detail if guard.user(request).role == "operator" else views.masked(detail))

    async def _retry(self, request: web.Request) -> web.Response:
        asked = await exchange.body(request, _Retry)
        retry = partial(self._operator.retry, ignore_limits=asked.ignore_limits)
        retried = await self._apply(retry, request.match_info["id"])
        (judged,) = await self._once_judged([retried])
        return answer(views.detail(judged))

    async def _cancel(self, request: web.Request) -> web.Response:
        return answer(views.detail(await self._apply(self._operator.cancel, request.match_info["id"])))

    async def _settle(self, request: web.Request) -> web.Response:
        settle = partial(self._operator.settle, sent=(await exchange.body(request, _Settle)).sent)
        return answer(views.detail(await self._apply(settle, request.match_info["id"])))

    async def _retry_many(self, request: web.Request) -> web.Response:
        asked = await exchange.body(request, _RetryMany)
        retry = partial(self._operator.retry, ignore_limits=asked.ignore_limits)
        retried, refused = await self._apply_to_each(retry, asked.ids)
        judged = await self._once_judged(retried)
        return answer({"messages": list(map(views.summary, judged)), "refused": refused})

    async def _cancel_many(self, request: web.Request) -> web.Response:
        ids = (await exchange.body(request, _Many)).ids
        cancelled, refused = await self._apply_to_each(self._operator.cancel, ids)
        return answer({"messages": list(map(views.summary, cancelled)), "refused": refused})

    async def _once_judged(self, retried: list[Message]) -> list[Message]:
        return list(map(self._log.upstreams.shown, await self._operator.once_judged(retried, _PATIENCE)))

    async def _apply_to_each(self, act: Action, ids: list[str]) -> tuple[list[Message], list[dict[str, str]]]:
        """Oldest first, so that retries queue in the order they were first sent in."""
        done: list[Message] = []
        refused = []
        ids = sorted(set(ids))
        for place, known_id in enumerate(ids):
            try:
                done.append(await self._apply(act, known_id))
            except ApiError as error:
                refused.append({"id": known_id, "error": str(error)})
            except StoreUnavailable:
                if not done:
                    raise
                refused += [{"id": left, "error": exchange.STORE_IS_DOWN} for left in ids[place:]]
                break
        return done, refused

    async def _apply(self, act: Action, known_id: str) -> Message:
        message = await self._find(known_id)
        try:
            return self._log.upstreams.shown(await act(message.id))
        except NoSuchMessage:
            raise _not_found() from None
        except NotAllowed as error:
            raise ApiError(409, str(error)) from None

    async def _find(self, known_id: str) -> Message:
        if known_id.isascii() and (message := await self._log.find(known_id)):
            return message
        raise _not_found()


def _not_found() -> ApiError:
    return ApiError(404, "no message has that id; it may have expired from the delivery log")

"""A provider's webhook: authenticate, deduplicate, record, then relay."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from weakref import WeakValueDictionary

from gateway import keys
from gateway.clock import DAY
from gateway.config.model import Webhook
from gateway.delivery.context import Context, Route
from gateway.delivery.people.learning import Learner, Lesson
from gateway.providers import bodies
from gateway.providers.base import Event, same_secret
from gateway.store.base import StoreUnavailable, Transaction
from gateway.wire import Request, Response, Unreadable, json_response

Relay = Callable[[str, Request], Awaitable[Response]]

_MEMORY = 7 * DAY  # the longest that any provider keeps retrying


class Webhooks:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._in_progress: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def receive(self, route: Route, request: Request, url: str, relay: Relay) -> Response:
        """`url` is the one the request came to, which the provider may know by another name."""
        settings = route.upstream.webhook
        if settings is None:
            return json_response(404, {"error": f"upstream {route.name} has no webhook setting"})
        is_authentic = False
        try:
            if not (is_authentic := self._is_authentic(route, settings, request, url)):
                self._ctx.observer.received(route.name, "unauthentic")
                return json_response(
                    401, {"error": "the webhook's secret, signature or token is missing or wrong"}
                )
            event = route.adapter.read_webhook(request)
        except Unreadable as error:
            self._ctx.observer.received(route.name, "unreadable")
            if is_authentic and settings.forward_to:  # the app may well understand it
                return await relay(settings.forward_to, request)
            return json_response(error.status, {"error": error.reason})

        key = self._key(route, event)
        async with self._in_progress.setdefault(key, asyncio.Lock()) if key else asyncio.Lock():
            return await self._record_and_relay(route, settings, request, event, relay)

    async def record(self, route: Route, event: Event) -> bool:
        """Whether it was new."""
        ctx, key = self._ctx, self._key(route, event)
        ctx.observer.heard(route, event)
        learner = Learner(ctx, route, event.account or route.upstream.settings.account)

        def apply_once(tx: Transaction) -> Lesson | None:
            if key:
                if tx.get(key):
                    return None
                tx.put(key, b"seen", tx.now + _MEMORY)
            return learner.apply(event.facts, tx)

        await learner.prepare()
        if lesson := await ctx.store.transact(apply_once):
            await learner.follow_up(lesson)
        ctx.observer.received(route.name, "recorded" if lesson else "repeated")
        return lesson is not None

    async def _record_and_relay(
        self, route: Route, settings: Webhook, request: Request, event: Event, relay: Relay
    ) -> Response:
        ctx, key = self._ctx, self._key(route, event)
        # The app's answer may send the provider on to another URL with the same event, as TwiML's Redirect does.
        answered = keys.webhook_answer(key, ctx.vault.tag(request.query) if request.query else "")
        try:
            is_new = await self.record(route, event)
            # A repeat is relayed again only if the app has not yet taken it.
            if not is_new and (
                first := await ctx.store.transact(lambda tx: ctx.journal.answer(tx, answered))
            ):
                return first
        except StoreUnavailable:
            ctx.observer.received(route.name, "unrecorded")
            if settings.forward_to:  # the app must hear of a reply, even if the provider never tries again
                await relay(settings.forward_to, request)
            return json_response(503, {"error": "the store is unavailable, so the event was not recorded"})

        if not settings.forward_to:
            return route.adapter.webhook_received()
        answer = await relay(settings.forward_to, request)
        if key and answer.status < 300:
            with suppress(StoreUnavailable):
                await ctx.store.transact(
                    lambda tx: ctx.journal.keep_answer(tx, answered, answer, tx.now + DAY)
                )
        return answer

    def _key(self, route: Route, event: Event) -> str:
        return keys.webhook(route.name, self._ctx.vault.tag(event.id)) if event.id else ""

    def _is_authentic(self, route: Route, settings: Webhook, request: Request, url: str) -> bool:
        adapter = route.adapter
        if settings.public_url:
            url = settings.public_url.partition("?")[0] + (f"?{request.query}" if request.query else "")
        proven = (
            adapter.authenticate(request, settings.secret, url, self._ctx.clock.now())
            if settings.secret
            else None
        )
        if proven is not None:
            return proven
        token = bodies.only(bodies.form(request.query), "token")
        return adapter.has_unsigned_callbacks and same_secret(token, settings.token or settings.secret)

"""A provider's webhook: authenticate, deduplicate, record, then relay."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from weakref import WeakValueDictionary

from gateway import keys
from gateway.clock import DAY
from gateway.config.model import Webhook
from gateway.journal import lines, sightings
from gateway.message.record import Message
from gateway.observer import Observer
from gateway.people import contacts
from gateway.people.learning import Learning, Lesson
from gateway.people.relays import Relays
from gateway.providers import bodies
from gateway.providers.base import Event, same_secret
from gateway.store.base import Store, StoreUnavailable, Transaction
from gateway.store.vault import Vault
from gateway.upstreams import Upstream
from gateway.wire import Headers, Request, Response, Unreadable, json_response

Relay = Callable[[str, Request], Awaitable[Response]]

_MEMORY = 7 * DAY  # the longest that any provider keeps retrying
_PLAIN_TEXT = {"Content-Type": "text/plain; charset=utf-8", "X-Content-Type-Options": "nosniff"}


class Webhooks:
    def __init__(
        self, store: Store, vault: Vault, learning: Learning, observer: Observer, gateway: str
    ) -> None:
        self._relays = Relays(store, vault, gateway)
        self._store = store
        self._vault = vault
        self._learning = learning
        self._observer = observer
        self._in_progress: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def receive(self, upstream: Upstream, request: Request, url: str, relay: Relay) -> Response:
        """`url` is the one the request came to, which the provider may know by another name."""
        settings = upstream.config.webhook
        if settings is None:
            return json_response(404, {"error": f"upstream {upstream.name} has no webhook setting"})
        is_authentic = False
        try:
            is_authentic = self._is_authentic(upstream, settings, request, url)
            # A stranger's body is not read. A handshake that brings a token in place of a signature has none.
            if (is_authentic or not request.body) and (handshake := upstream.adapter.handshake(request)):
                if is_authentic if handshake.token is None else same_secret(handshake.token, settings.token):
                    return Response(200, Headers(_PLAIN_TEXT), handshake.answer.encode())
                is_authentic = False
            if not is_authentic:
                self._observer.received(upstream.name, "unauthentic")
                return json_response(
                    401, {"error": "the webhook's secret, signature or token is missing or wrong"}
                )
            event = upstream.adapter.read_webhook(request)
        except Unreadable as error:
            self._observer.received(upstream.name, "unreadable")
            if is_authentic and settings.forward_to:  # the app may well understand it
                return await relay(settings.forward_to, request)
            return json_response(error.status, {"error": error.reason})

        key = self._key(upstream, event)
        async with self._in_progress.setdefault(key, asyncio.Lock()) if key else asyncio.Lock():
            return await self._record_and_relay(upstream, settings, request, event, relay)

    async def record(self, upstream: Upstream, event: Event) -> bool:
        """Whether it was new."""
        key = self._key(upstream, event)
        self._observer.heard(upstream, event)
        learner = await self._learning.learner(upstream, event.account or upstream.config.settings.account)

        def apply_once(tx: Transaction) -> tuple[Lesson | None, list[Message]]:
            if key:
                if tx.get(key):
                    return None, []
                tx.put(key, b"seen", tx.now + _MEMORY)
            if event.is_about_lines:
                lines.prompt(tx, upstream.name)
            for receipt in event.receipts if upstream.message_list else ():
                tag = contacts.tag_of(self._vault, learner.scope, receipt.address)
                sightings.note(tx, learner.journal, upstream.name, tag, receipt.provider_id)
            changed = [learner.journal.receive(tx, upstream.name, each) for each in event.receipts]
            return learner.apply(event.facts, tx), list(filter(None, changed))

        lesson, receipted = await self._store.transact(apply_once)
        for message in receipted:
            self._observer.receipted(message)
        if lesson:
            await self._learning.follow_up(learner, lesson)
        self._observer.received(upstream.name, "recorded" if lesson else "repeated")
        return lesson is not None

    async def _record_and_relay(
        self, upstream: Upstream, settings: Webhook, request: Request, event: Event, relay: Relay
    ) -> Response:
        key = self._key(upstream, event)
        # The app's answer may send the provider on to another URL with the same event, as TwiML's Redirect does.
        answered = keys.webhook_answer(key, self._vault.tag(request.query) if request.query else "")
        try:
            await self.record(upstream, event)
            if key and settings.forward_to and (first := await self._relays.await_turn(answered)):
                return first
        except StoreUnavailable:
            self._observer.received(upstream.name, "unrecorded")
            if settings.forward_to:  # the app must hear of a reply, even if the provider never tries again
                await relay(settings.forward_to, request)
            return json_response(503, {"error": "the store is unavailable, so the event was not recorded"})

        if not settings.forward_to:
            return upstream.adapter.webhook_received()
        ask_app = partial(relay, settings.forward_to, request)
        return await (self._relays.relay(answered, ask_app) if key else ask_app())

    def _key(self, upstream: Upstream, event: Event) -> str:
        """Empty if a repeat cannot be told, or could do no harm. Receipts alone then take no space of their own."""
        settings = upstream.config.webhook
        if event.receipts and not event.facts and not (settings and settings.forward_to):
            return ""
        return keys.webhook(upstream.name, self._vault.tag(event.id)) if event.id else ""

    def _is_authentic(self, upstream: Upstream, settings: Webhook, request: Request, url: str) -> bool:
        adapter = upstream.adapter
        if settings.public_url:
            url = settings.public_url.partition("?")[0] + (f"?{request.query}" if request.query else "")
        clock, proven = self._store.clock, None
        if settings.secrets:
            # After a step of the clock, nothing says whether the provider keeps its old time or its new one.
            times = {now := clock.now(), now - clock.ahead}
            verdicts = [
                adapter.authenticate(request, each, url, time) for each in settings.secrets for time in times
            ]
            proven = any(verdicts) or verdicts[0]
        if proven is not None:
            return proven
        tokens = [settings.token] if settings.token else settings.secrets
        token = bodies.only(bodies.form(request.query), "token")
        return adapter.has_unsigned_callbacks and any(same_secret(token, each) for each in tokens)

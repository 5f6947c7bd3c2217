"""The adapter for an API that the policy file describes. `$defs/generic` in the schema is the description's format."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from gateway.providers.base import Adapter, Event, Outcome, Reply, Settings, Unsent
from gateway.providers.call import Call
from gateway.providers.content import embedded
from gateway.providers.generic.answers import Answers
from gateway.providers.generic.people import People
from gateway.providers.generic.route import Route, document_of
from gateway.providers.generic.webhooks import Webhooks
from gateway.providers.routes import Parameters, Routes
from gateway.wire import Request, Response, Unreadable


class Generic(Adapter):
    name = "generic"
    default_url = ""
    routes: Routes[Route]

    def __init__(self, settings: Settings) -> None:
        """Raises ValueError for a description that fits the schema but cannot work."""
        super().__init__(settings)
        described = settings.generic
        people = People(settings.region, by_id=described.get("identifies_by") == "id")
        table: dict[str, Route] = {}
        for line, each in described.get("routes", {}).items():
            with _within(f"route `{line}`"):
                if table.setdefault(_plain(line), route := Route(line, each, people)) is not route:
                    raise ValueError("repeats an earlier route; keep one")
        self.routes = Routes(table).under(settings.url_path)
        self._answers = Answers(described)

        routes = table.values()
        sends = [route for route in routes if route.operation == "send"]
        self._has_followers = any(send.message for send in sends)
        with _within("`webhook`"):
            self._webhooks = Webhooks(
                described.get("webhook", {}),
                people,
                settings.keywords,
                sends_have_lines=any(send.line for send in sends),
            )
        if "webhook" in described and any(
            bool(send.account) != bool(self._webhooks.account) for send in sends
        ):
            raise ValueError(
                "give `account` in `webhook` and in every send, or in none: opt-outs go by account"
            )
        self.operations = frozenset({"other", *(route.operation for route in routes)})
        is_fixed = not any(route.channel_in for route in routes)
        self.channels = frozenset(route.channel for route in routes if route.channel and is_fixed)
        self.own_fields = frozenset(name for route in routes for name in route.fields)
        self.reads_content = any(route.content for route in routes)
        self.has_lines = any(len(route.line.in_body) == 1 for route in routes)
        self.has_unsigned_callbacks = self._webhooks.are_unsigned
        self.credential_headers = _listed(described.get("credential_headers", self.credential_headers))
        self.secret_headers, self.id_headers = self.credential_headers[:1], self.credential_headers[1:2]
        self.needs_credential = "credential_headers" in described
        self.hosts = tuple(_listed(described.get("hosts", ())))  # type: ignore[misc]

    def read(self, request: Request) -> Call:
        if (found := self.routes.find(request)) is None:
            return self.unknown(request)
        route, path = found
        call = route.read(request, path, self.settings.account)
        call.can_be_followed = self._has_followers and call.operation == "send"
        return call

    def scope(self, account: str) -> str:
        return f"{self.name}:{self.settings.generic['name']}/{account}"

    def content(self, call: Call) -> list[object]:
        if (found := self.routes.find(call.request)) is None:
            return []
        route, path = found
        document = document_of(call, path)
        return [embedded(each.find(document)) for each in route.content]

    def with_key(self, call: Call, key: str) -> Request:
        found = self.routes.find(call.request)
        return found[0].with_key(call, key) if found else call.request

    def with_line(self, call: Call, line: str) -> Request:
        return self._route_of(call)[0].with_line(call, line)

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        return self._route_of(call)[0].with_recipients(call, keep, keep_key=keep_key)

    def without_schedule(self, call: Call) -> Request:
        route, path = self._route_of(call)
        return route.times.without_schedule(call.request, document_of(call, path))

    def with_lifetime(self, call: Call, left: int) -> Request:
        route, path = self._route_of(call)
        return route.times.with_lifetime(call.request, document_of(call, path), left)

    def with_reference(self, call: Call, provider_id: str) -> Request:
        route, path = self._route_of(call)
        return route.with_reference(call, path, provider_id)

    def _route_of(self, call: Call) -> tuple[Route, Parameters]:
        if (found := self.routes.find(call.request)) is None:
            raise Unreadable("the route is no longer described")
        return found

    def judge(self, call: Call, response: Response) -> Reply:
        reply = self._answers.judge(call, response, super().judge(call, response))
        if reply.outcome is Outcome.SENT and (found := self.routes.find(call.request)):
            reply.facts = found[0].consents(call, found[1]) or reply.facts
        return reply

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        return self._answers.error(status, reason)

    def refusal(self, call: Call, status: int, reason: str, retry_after: int | None, policy: str) -> Response:
        return self._answers.error(status, reason, policy)

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        return self._answers.accepted(Unsent(public_id, "deferred", now, call.recipients, call.line))

    def viewed(self, call: Call, message: Unsent) -> Response:
        if call.operation == "cancel" and message.status != "cancelled":
            return self.error(409, f"the message can no longer be cancelled: it is {message.status}", None)
        if call.operation not in ("view", "cancel"):
            return self.error(409, f"the provider does not have that message: it is {message.status}", None)
        return self._answers.viewed(message)

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        return self._webhooks.authenticate(request, secret, url)

    def read_webhook(self, request: Request) -> Event:
        return self._webhooks.read(request)


def _listed(given: str | Sequence[str]) -> Sequence[str]:
    return [given] if isinstance(given, str) else given


def _plain(line: str) -> str:
    """As `Routes` takes it, which matches a path with or without its format."""
    methods, _, path = line.partition("/")
    return f"{','.join(re.findall(r'[A-Z]+', methods.upper()))} /{path.rstrip('/').removesuffix('.json')}"


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None

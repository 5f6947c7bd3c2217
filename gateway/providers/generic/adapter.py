"""The adapter for an API that the policy file describes. `$defs/generic` in the schema is the description's format."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from msgspec.structs import replace

from gateway.providers.base import Adapter, Event, Handshake, Outcome, Reply, Settings, Unsent
from gateway.providers.call import Call
from gateway.providers.content import embedded
from gateway.providers.credentials import Credentials
from gateway.providers.generic.answers import Answers
from gateway.providers.generic.outcomes import Outcomes
from gateway.providers.generic.people import People
from gateway.providers.generic.route import Route
from gateway.providers.generic.secret_paths import SecretPaths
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
        self._answers, self._outcomes = Answers(described), Outcomes(described)
        table: dict[str, Route] = {}
        for line, each in described.get("routes", {}).items():
            with _within(f"route `{line}`"):
                if table.setdefault(_plain(line), route := Route(line, each, people, described)) is not route:
                    raise ValueError("repeats an earlier route; keep one")
        self._secret_paths = SecretPaths(_listed(described.get("credential_paths", ())), settings.url_path)
        self.has_secret_paths = bool(self._secret_paths)
        url_path = self.shown_url_path = self._secret_paths.url_path
        self.routes = Routes(table).under(url_path)
        self.listings, self.key_routes = (
            Routes(dict.fromkeys(map(_plain, described.get(key, ())), True)).under(url_path)
            for key in ("listings", "key_routes")
        )

        routes = [each for route in table.values() for each in (route, *route.cases)]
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
        for outcomes in (self._outcomes, *(route.outcomes for route in routes)):
            outcomes.require_fields(self.own_fields)
        self.has_lines = any(len(route.line.in_body) == 1 for route in routes)
        self.has_unsigned_callbacks = self._webhooks.are_unsigned
        self.credential_headers = _listed(described.get("credential_headers", self.credential_headers))
        self.secret_headers, self.id_headers = self.credential_headers[:1], self.credential_headers[1:2]
        self.needs_credential = described.get(
            "needs_credential", "credential_headers" in described or self.has_secret_paths
        )
        self.hosts = tuple(_listed(described.get("hosts", ())))  # type: ignore[misc]

    def read(self, request: Request) -> Call:
        if (found := self._find(request)) is None:
            return self.unknown(request)
        route, path = found
        call = route.read(request, path, self.settings.account)
        call.can_be_followed = self._has_followers and call.operation == "send"
        return call

    def shape(self, request: Request) -> str:
        return self.routes.shape(self._concealed(request))

    def secret_in_path(self, path: str) -> str:
        return self._secret_paths.secret_in(path)

    def secrets_in(self, request: Request) -> list[str]:
        return [*filter(None, [self.secret_in_path(request.path)]), *super().secrets_in(request)]

    def with_credentials(self, request: Request, credentials: Credentials) -> Request:
        if self.secret_in_path(request.path):
            return replace(request, path=self._secret_paths.with_secret(request.path, credentials.secret))
        return super().with_credentials(request, credentials)

    def refuses_credential(self, response: Response) -> bool:
        return super().refuses_credential(response) or self._outcomes.refuses_credential(response)

    def scope(self, account: str) -> str:
        return f"{self.name}:{self.settings.generic['name']}/{account}"

    def content(self, call: Call) -> list[object]:
        """A batch whose messages all say the same has the content of one of them."""
        if (found := self._find(call.request, call.body)) is None:
            return []
        route, path = found
        said = (
            [embedded(each.find(message)) for each in route.content] for message in route.messages(call, path)
        )
        return [part for parts in {repr(parts): parts for parts in said}.values() for part in parts]

    def with_key(self, call: Call, key: str) -> Request:
        found = self._find(call.request, call.body)
        return found[0].with_key(call, key) if found else call.request

    def with_line(self, call: Call, line: str) -> Request:
        return self._route_of(call)[0].with_line(call, line)

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        route, path = self._route_of(call)
        return route.with_recipients(call, path, keep, keep_key=keep_key)

    def with_schedule(self, call: Call, send_at: int) -> Request:
        route, path = self._route_of(call)
        return route.times.with_schedule(call.request, route.document(call, path), send_at)

    def without_schedule(self, call: Call) -> Request:
        route, path = self._route_of(call)
        return route.times.without_schedule(call.request, route.document(call, path))

    def with_lifetime(self, call: Call, left: int) -> Request:
        route, path = self._route_of(call)
        return route.times.with_lifetime(call.request, route.document(call, path), left)

    def with_reference(self, call: Call, provider_id: str) -> Request:
        route, path = self._route_of(call)
        return route.with_reference(call, path, provider_id)

    def _concealed(self, request: Request) -> Request:
        return replace(request, path=self._secret_paths.concealed(request.path))

    def _find(self, request: Request, body: object = None) -> tuple[Route, Parameters] | None:
        if (
            found := self.routes.find(self._concealed(request) if self.has_secret_paths else request)
        ) is None:
            return None
        route = found[0].case_for(request, found[1], body)
        return (route, found[1]) if route else None

    def _answers_to(self, call: Call) -> Answers:
        found = self._find(call.request, call.body)
        return found[0].answers if found else self._answers

    def _route_of(self, call: Call) -> tuple[Route, Parameters]:
        if (found := self._find(call.request, call.body)) is None:
            raise Unreadable("the route is no longer described")
        return found

    def judge(self, call: Call, response: Response) -> Reply:
        found = self._find(call.request, call.body)
        outcomes = found[0].outcomes if found else self._outcomes
        reply = outcomes.judge(call, response, super().judge(call, response))
        if reply.outcome is Outcome.SENT and found:
            reply.facts = found[0].consents(call, found[1]) or reply.facts
        return reply

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        return self._answers.error(status, reason, retry_after)

    def refusal(self, call: Call, status: int, reason: str, retry_after: int | None, policy: str) -> Response:
        return self._answers_to(call).error(status, reason, retry_after, policy)

    def public_id(self, call: Call, message_id: str) -> str:
        return self._answers_to(call).public_id(message_id)

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        message = Unsent(public_id, "deferred", now, call.recipients, call.line)
        if (found := self._find(call.request, call.body)) is None:
            return self._answers.accepted(message, {}, [])
        route, path = found
        entries = route.entries(call, path) if call.has_results else []
        return route.answers.accepted(message, route.document(call, path), entries)

    def completed(self, call: Call, response: Response, trimmed: Sequence[Unsent]) -> Response:
        route, path = self._route_of(call)
        return route.answers.completed(response, route.entries(call, path), trimmed)

    def viewed(self, call: Call, message: Unsent) -> Response:
        if call.operation == "cancel" and message.status != "cancelled":
            return self.error(409, f"the message can no longer be cancelled: it is {message.status}", None)
        if call.operation not in ("view", "cancel"):
            return self.error(409, f"the provider does not have that message: it is {message.status}", None)
        return self._answers_to(call).viewed(message)

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        return self._webhooks.authenticate(request, secret, url, now)

    def handshake(self, request: Request) -> Handshake | None:
        return self._webhooks.handshake(request)

    def read_webhook(self, request: Request) -> Event:
        return self._webhooks.read(request)


def _listed(given: str | Sequence[str]) -> Sequence[str]:
    return [given] if isinstance(given, str) else given


def methods_and_path(line: str) -> tuple[list[str], str]:
    """Less any `.json`, since `Routes` matches a path with or without it."""
    methods, _, path = line.partition("/")
    return re.findall(r"[A-Z]+", methods.upper()), f"/{path.rstrip('/').removesuffix('.json')}"


def _plain(line: str) -> str:
    methods, path = methods_and_path(line)
    return f"{','.join(methods)} {path}"


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None

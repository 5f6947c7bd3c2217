"""The Customer.io adapter. It finds a request's route, and hands it to the module that knows the route."""

from collections.abc import Collection
from itertools import pairwise
from typing import ClassVar
from uuid import UUID

from msgspec.structs import replace

from gateway.clock import DAY, SECOND
from gateway.providers.base import Adapter, Event, Outcome, Reply, Unsent
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.credentials import Credentials
from gateway.providers.customerio import answers, consent, content, events, fields, ids, sends, webhooks
from gateway.providers.customerio.lookups import CustomerIoList
from gateway.providers.customerio.routes import CANCELS, DATA, LISTINGS, ROUTES, SENDS, VIEWS
from gateway.providers.routes import Parameters
from gateway.wire import Request, Response, segments

_ABOUT_A_NEWSLETTER = ("send_newsletter", "schedule_newsletter", "delete_newsletter")
_TRACK_ROOTS = (("api", "v1"), ("api", "v2"))

_BEARER_KEYS = ("pk_us_", "pk_eu_", "sk_us_", "sk_eu_")


class CustomerIo(Adapter):
    name = "customerio"
    default_url = "https://api.customer.io"
    hosts = tuple(f"{api}{region}.customer.io" for api in ("api", "track", "cdp") for region in ("", "-eu"))
    routes = ROUTES
    listings = LISTINGS
    message_list = CustomerIoList
    marks_retries = True
    operations = frozenset({"send", "event", "track", "view", "cancel", "other"})
    channels = sends.CHANNELS
    own_fields = frozenset({"kind"})
    sdk_timeout = 10 * SECOND
    credential_headers = ("Authorization", "X-Workspace-Id")
    # Seconds. Over TLS the Python SDK sleeps through any Retry-After, three times; without one it raises.
    longest_retry_after: ClassVar[int | None] = 5

    def read(self, request: Request) -> Call:
        route, path = self._route(request)
        if not route:
            return self.unknown(request)
        call = (self._counted if route in SENDS or route in DATA else self._unsending)(request, route, path)
        if route in _ABOUT_A_NEWSLETTER and not ids.is_own(given := [*path.values()][-1]):
            call.reference, call.supersedes = ids.reference("newsletter", given), True
        return call

    def _counted(self, request: Request, route: str, path: Parameters) -> Call:
        call = Call(request=request, operation="other", account=self.settings.account, buckets=("app",))
        call.is_retry = request.headers.get("X-Retry-Count", "0") != "0"
        if route in SENDS:
            call.reference = _own_newsletter(path.get("campaign", ""))
            sends.read(call, route, path, self.settings.region)
        else:
            call.dedupes_for = DAY if route == "identify" else 0
            events.read(call, route, path, self.settings.region)
        return call

    def _unsending(self, request: Request, route: str, path: Parameters) -> Call:
        call = self.other(request)
        if route == "track":
            call.operation, call.buckets = "track", ("track",)
        elif route in VIEWS or route in CANCELS:
            call.operation = "view" if route in VIEWS else "cancel"
            kind, given = [*path.items()][-1]  # the table names an id by its message's kind
            call.reference = ids.reference(kind, given)
        return call

    def other(self, request: Request) -> Call:
        """Which API it is for can be in the upstream's `url`, in the request's path, or partly in each."""
        call, base = super().other(request), segments(self.settings.url_path.lower())
        pairs = list(pairwise([*base, *segments(request.path.lower())]))
        if any(pair in _TRACK_ROOTS for pair in pairs[: len(base) + 1]):
            call.operation, call.buckets = "track", ("track",)
        else:
            call.buckets = ("app",)
            call.reference = _own_newsletter(dict(pairs).get("newsletters", ""))
        return call

    def _route(self, request: Request) -> tuple[str, Parameters]:
        return self.routes.find(request) or ("", {})

    def content(self, call: Call) -> list[object]:
        return content.read(call) if call.operation == "send" else []

    def with_key(self, call: Call, key: str) -> Request:
        if call.operation != "event" or call.key or not call.dedupes_for:
            return call.request
        route, path = self._route(call.request)
        return events.with_key(call, route, events.items(call, route, path, self.settings.region), UUID(key))

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        if call.operation == "send":
            return sends.with_recipients(call, keep, self.settings.region)
        found = events.items(call, *self._route(call.request), self.settings.region)
        return events.with_recipients(call, found, keep, with_rest=keep_key)

    def without_schedule(self, call: Call) -> Request:
        return sends.without_schedule(call, self._route(call.request)[0])

    def with_lifetime(self, call: Call, left: int) -> Request:
        return sends.with_lifetime(call, left)

    def with_credentials(self, request: Request, credentials: Credentials) -> Request:
        request = super().with_credentials(request, credentials)
        # The Pipelines SDK chooses the scheme by the look of its key, and it only saw a token.
        if not credentials.id and credentials.secret.startswith(_BEARER_KEYS):
            request.headers["Authorization"] = f"Bearer {credentials.secret}"
        return request

    def with_reference(self, call: Call, provider_id: str) -> Request:
        route, _ = self._route(call.request)
        if route in ("update_live", "end_live"):
            return fields.changed(call, {"instance_id": provider_id})
        return super().with_reference(
            replace(call, reference=ids.bare(call.reference)), ids.bare(provider_id)
        )

    def judge(self, call: Call, response: Response) -> Reply:
        reply = super().judge(call, response)
        if reply.outcome is Outcome.SENT and call.operation == "send":
            reply.provider_id = self._provider_id(call, response.json())
        elif reply.outcome is Outcome.SENT:
            reply.facts = consent.changed_by(call, *self._route(call.request), response, self.settings.region)
        elif reply.limited and "app" in call.buckets and "Retry-After" not in response.headers:
            # That is how the App API tells a daily quota from its rate. A bare 429 may come from its edge.
            reply.retriable = "errors" not in fields.folded(response.json())
        return reply

    def _provider_id(self, call: Call, answer: object) -> str:
        kind = call.fields.get("kind", "")
        if kind == "newsletter":
            made = lenient_text(fields.folded(answer).get("newsletter"), "id")
            return ids.reference(kind, self._route(call.request)[1].get("campaign", made))
        if kind == "live_notification":
            return "" if call.follows else lenient_text(answer, "instance_id")
        return ids.reference(kind, lenient_text(answer, "delivery_id") or lenient_text(answer, "id"))

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        return answers.error(status, reason)

    def public_id(self, call: Call, message_id: str) -> str:
        match kind := call.fields.get("kind", ""):
            case "broadcast" | "repeatable":
                return ids.reference(kind, ids.number(message_id))
            case "newsletter":  # one that exists is cancelled by the id that it already has
                return ids.reference(
                    kind, self._route(call.request)[1].get("campaign", ids.number(message_id))
                )
            case "live_notification":
                return ids.ulid(UUID(message_id))
        return message_id

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        return answers.accepted(call, public_id, now)

    def viewed(self, call: Call, message: Unsent) -> Response:
        return answers.viewed(call, *self._route(call.request), message)

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        return webhooks.authenticate(request, secret)

    def read_webhook(self, request: Request) -> Event:
        return webhooks.read(request, self.settings)


def _own_newsletter(given: str) -> str:
    """A reference, if the id is one that the gateway gave to a newsletter that it held back."""
    return ids.reference("newsletter", given) if ids.is_own(given) else ""

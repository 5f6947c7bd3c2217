"""The Sendblue adapter. Only an update to a card takes an idempotency key, so no other send is safe to repeat."""

from gateway.clock import SECOND
from gateway.providers import bodies
from gateway.providers.base import Adapter, Event, Reply, Unsent
from gateway.providers.call import Call
from gateway.providers.lines import Lines
from gateway.providers.sendblue import answers, calls, responses, webhooks
from gateway.providers.sendblue.lines import SendblueLines
from gateway.providers.sendblue.lookups import SendblueList
from gateway.providers.sendblue.routes import KEY_ROUTES, LISTINGS, ROUTES, Route
from gateway.wire import Request, Response, json_response


class Sendblue(Adapter):
    name = "sendblue"
    default_url = "https://api.sendblue.co"
    hosts = ("api.sendblue.co", "api.sendblue.com")
    routes = ROUTES
    listings = LISTINGS
    key_routes = KEY_ROUTES
    marks_retries = True
    message_list = SendblueList
    operations = frozenset(
        {
            "send",
            "reaction",
            "typing",
            "read",
            "cancel",
            "consent",
            "group",
            "lookup",
            "view",
            "list",
            "other",
        }
    )
    channels = frozenset({"imessage"})  # Sendblue falls back to RCS or SMS by itself, after accepting
    own_fields = frozenset({"group", "kind"})
    sdk_timeout = 60 * SECOND
    has_lines = True
    has_unsigned_callbacks = True
    secret_headers = ("sb-api-secret-key", "x-sb-api-secret-key", "Authorization")
    id_headers = ("sb-api-key-id", "x-sb-api-key-id")
    credential_headers = (
        "sb-api-key-id",
        "sb-api-secret-key",
        "x-sb-api-key-id",
        "x-sb-api-secret-key",
        "Authorization",
    )

    def read(self, request: Request) -> Call:
        if (found := self.routes.find(request)) is None:
            return self.unknown(request)
        route, path = found
        return self.other(request) if route == "harmless" else calls.read(request, route, path, self.settings)

    def _route(self, call: Call) -> Route:
        found = self.routes.find(call.request)
        return found[0] if found else "harmless"

    def content(self, call: Call) -> list[object]:
        return calls.content(call)

    def with_line(self, call: Call, line: str) -> Request:
        return _with_field(call.request, "from_number", line)

    def with_reference(self, call: Call, provider_id: str) -> Request:
        route = self._route(call)
        if route == "reaction":
            return _with_field(call.request, "message_handle", provider_id)
        if route not in ("message", "group-message"):
            return super().with_reference(call, provider_id)
        if calls.PARENT_IN_FORM in call.body:
            return _with_field(call.request, calls.PARENT_IN_FORM, provider_id)
        parent = call.body["reply_to"] | {"message_handle": provider_id}
        return call.request.with_content(bodies.set_members(call.request.content(), {"reply_to": parent}))

    def judge(self, call: Call, response: Response) -> Reply:
        reply = super().judge(call, response)
        if call.operation == "send":
            return answers.to_send(reply, call, response.json(), self.settings.region)
        if call.operation in ("consent", "group"):
            return answers.to_change(reply, call, response.json(), self.settings.region)
        return reply

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        return responses.error(status, reason, retry_after)

    def refusal(self, call: Call, status: int, reason: str, retry_after: int | None, policy: str) -> Response:
        return responses.error(status, reason, retry_after, answers.ERROR_KEYS.get(policy))

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        message = responses.describe(Unsent(public_id, "deferred", now, call.recipients, call.line))
        return json_response(200, message | {"content": bodies.lenient_text(call.body, "content")})

    def viewed(self, call: Call, message: Unsent) -> Response:
        return responses.about_unsent(self._route(call), message)

    def lines(self) -> Lines:
        return SendblueLines(self.settings.region)

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        return webhooks.authenticate(request, secret, now)

    def read_webhook(self, request: Request) -> Event:
        return webhooks.read(request, self.settings)


def _with_field(request: Request, name: str, value: str) -> Request:
    if bodies.is_json(request):
        return request.with_content(bodies.set_members(request.content(), {name: value}))
    return request.with_content(bodies.set_form_field(request.content(), name, value))

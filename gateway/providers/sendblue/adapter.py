"""The Sendblue adapter. Sendblue has no idempotency key, so no send is safe to repeat."""

from typing import Any

from gateway.addresses import normalise
from gateway.clock import DAY, SECOND, rfc3339
from gateway.providers import bodies
from gateway.providers.base import Adapter, Call, Event, Outcome, Reply, Unsent
from gateway.providers.bodies import lenient_text, required, text, texts
from gateway.providers.facts import Consent
from gateway.providers.routes import Parameters, Routes
from gateway.providers.sendblue import answers, webhooks
from gateway.wire import Request, Response, Unreadable, json_response

MAX_GROUP = 25
SDK_MAY_WAIT = 5  # seconds; a longer refusal is one for the application to hear about

_COUNTED = frozenset({"number", "numbers", "from_number", "group_id", "opted_out", "opt_out", "optOut"})
_ROUTES = Routes(
    {
        "POST /api/send-message": "send",
        "POST /api/send-carousel": "send",
        "POST /api/request-location": "send",
        "POST /api/send-group-message": "group",
        "POST /api/messages/{message}/update-app-card": "card",
        "POST /api/send-reaction": "reaction",
        "POST /api/send-typing-indicator": "typing",
        "POST /api/mark-read": "read",
        "GET /api/evaluate-service": "lookup",
        "GET /api/status": "view",
        "GET /api/v2/messages/{message}": "view",
        "GET /api/v2/messages": "list",
        "POST /api/v2/contacts/opt-out": "consent",
        "PUT /api/v2/contacts/{number}": "consent",
    }
)
_STATUSES = {"deferred": "QUEUED", "sending": "QUEUED", "unknown": "PENDING"}


class Sendblue(Adapter):
    name = "sendblue"
    default_url = "https://api.sendblue.co"
    routes = _ROUTES
    marks_retries = True
    operations = frozenset(
        {"send", "reaction", "typing", "read", "lookup", "view", "list", "consent", "other"}
    )
    channels = frozenset({"imessage"})  # Sendblue falls back to RCS or SMS by itself, after accepting
    own_fields = frozenset({"group"})
    sdk_timeout = 60 * SECOND
    has_lines = True
    has_unsigned_callbacks = True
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
        if route in ("lookup", "view", "list"):
            return self._query(request, route, path)
        if bodies.is_json(request):
            body = bodies.json_fields(request, _COUNTED)
            bodies.refuse_respellings(body, _COUNTED)
        else:
            body = bodies.form_fields(request, _COUNTED)
        if route == "consent":
            return self._consent(request, body, path)
        return self._message(request, route, body, path)

    def _message(self, request: Request, route: str, body: dict[str, Any], path: Parameters) -> Call:
        is_send = route in ("send", "group", "card")
        line = normalise(text(body.get("from_number"), "from_number"), self.settings.region)
        call = Call(
            request=request,
            operation="send" if is_send else route,
            body=body,
            account=self.settings.account,
            channel="imessage",
            line=line,
            fields={"group": "none"},
            is_retry=request.headers.get("X-Stainless-Retry-Count", "0") != "0",
            dedupes_for=DAY if route in ("typing", "read") else 0,
            buckets=(f"{'send' if is_send else route}/{line}",),
        )
        if route == "group":
            call.recipients, call.fields = self._group(body)
        elif route == "card":
            call.audience = f"conversation:{path['message']}"
            call.key = text(body.get("idempotency_key"), "idempotency_key")
        elif route != "reaction":
            call.recipients = [self._contact(required(body, "number"))]
        call.takes_line = bool(call.recipients)
        return call

    def _group(self, body: dict[str, Any]) -> tuple[list[str], dict[str, str]]:
        numbers = texts(body.get("numbers"), "numbers")
        if len(numbers) > MAX_GROUP:
            raise Unreadable(f"a group may have at most {MAX_GROUP} numbers")
        members = list(dict.fromkeys(map(self._contact, numbers)))
        if group := text(body.get("group_id"), "group_id").strip():
            return [f"group:{group}", *members], {"group": "existing"}
        if not members:
            raise Unreadable("numbers or group_id is required")
        return members, {"group": "new"}

    def _contact(self, number: str) -> str:
        if "," in number or not (address := normalise(number, self.settings.region)):
            raise Unreadable("each number must be one phone number or email")
        return address

    def _query(self, request: Request, operation: str, path: Parameters) -> Call:
        query = bodies.form(request.query)
        number = bodies.only(query, "number") if operation == "lookup" else ""
        return Call(
            request=request,
            operation=operation,
            account=self.settings.account,
            recipients=[self._contact(number)] if number else (),
            dedupes_for=DAY,
            buckets=(operation,),
            reference=path.get("message") or bodies.only(query, "handle"),
        )

    def _consent(self, request: Request, body: dict[str, Any], path: Parameters) -> Call:
        if _opted_out(request, body) is None:
            return self.other(request)
        return Call(
            request=request,
            operation="consent",
            body=body,
            account=self.settings.account,
            recipients=[self._contact(path.get("number") or required(body, "number"))],
            dedupes_for=DAY,
            buckets=("consent",),
        )

    def with_line(self, call: Call, line: str) -> Request:
        request = call.request
        if bodies.is_json(request):
            return request.with_content(bodies.set_members(request.content(), {"from_number": line}))
        return request.with_content(bodies.set_form_field(request.content(), "from_number", line))

    def judge(self, call: Call, response: Response) -> Reply:
        reply = super().judge(call, response)
        if call.operation == "send":
            return answers.refine(reply, call, response.json(), self.settings.region)
        if call.operation == "consent" and reply.outcome is Outcome.SENT:
            if lenient_text(response.json(), "status").upper() == "ERROR":
                return Reply(Outcome.NOT_SENT)
            reply.facts = [Consent(call.recipients[0], bool(_opted_out(call.request, call.body)))]
        return reply

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        document = {"status": "ERROR", "error_code": status, "error_message": reason, "message": reason}
        response = json_response(status, document)
        if retry_after is None or retry_after > SDK_MAY_WAIT:
            response.headers["x-should-retry"] = "false"
        return response

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        message = Unsent(public_id, "deferred", now, call.recipients, call.line)
        return json_response(200, _describe(message) | {"content": lenient_text(call.body, "content")})

    def viewed(self, call: Call, message: Unsent) -> Response:
        found = self.routes.find(call.request)
        is_v2 = found is not None and "message" in found[1]
        return json_response(
            200, {"status": "OK", "data": _describe(message)} if is_v2 else _describe(message)
        )

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        return webhooks.authenticate(request, secret, now)

    def read_webhook(self, request: Request) -> Event:
        return webhooks.read(request, self.settings.region, self.settings.account)


def _opted_out(request: Request, body: dict[str, Any]) -> bool | None:
    """What a contact call sets the opt-out to; None for an update that leaves it alone."""
    is_update = request.method.upper() == "PUT"
    for name in ("opt_out", "optOut") if is_update else ("opted_out",):
        if (value := body.get(name)) is not None:
            if str(value).lower() not in ("true", "false"):
                raise Unreadable(f"{name} must be true or false")
            return bodies.flag(value)
    return None if is_update else True


def _describe(message: Unsent) -> dict[str, object]:
    status = _STATUSES.get(message.status, "ERROR")
    groups = [each.removeprefix("group:") for each in message.recipients if each.startswith("group:")]
    numbers = [each for each in message.recipients if not each.startswith("group:")]
    number = numbers[0] if len(numbers) == 1 else numbers or None
    created = rfc3339(message.created)
    return {
        "message_handle": message.id,
        "status": status,
        "is_outbound": True,
        "from_number": message.line or None,
        "number": number,
        "to_number": number,
        "group_id": groups[0] if groups else "",
        "date_created": created,
        "date_sent": created,
        "date_updated": created,
        "error_code": None,
        "error_message": f"not sent: {message.status}" if status == "ERROR" else None,
        "sendgate_status": message.status,
    }

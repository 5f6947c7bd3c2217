"""The Twilio adapter. Creating a message has no idempotency key, so no send is safe to repeat."""

from email.utils import format_datetime
from uuid import UUID

from gateway.addresses import normalise
from gateway.clock import DAY, SECOND, to_datetime
from gateway.providers import bodies
from gateway.providers.base import Adapter, Call, Event, Outcome, Reply, Unsent
from gateway.providers.bodies import lenient_text, text
from gateway.providers.facts import Consent
from gateway.providers.moments import scheduled
from gateway.providers.routes import Routes
from gateway.providers.twilio import webhooks
from gateway.providers.twilio.names import CHANNELS, address, sid
from gateway.providers.twilio.segments import segments
from gateway.wire import Headers, Request, Response, Unreadable, json_response

MAX_CHARACTERS = 1600

_COUNTED = frozenset({"To", "From", "MessagingServiceSid", "Body", "SendAt"})
_ACCOUNT = "/2010-04-01/Accounts/{account}"
_ROUTES = Routes(
    {
        f"POST {_ACCOUNT}/Messages": "send",
        f"POST {_ACCOUNT}/SMS/Messages": "send",
        f"GET {_ACCOUNT}/Messages": "view",
        f"GET {_ACCOUNT}/Messages/{{message}}": "view",
        f"POST,DELETE {_ACCOUNT}/Messages/{{message}}": "cancel",
    }
)
_SENDER_LIMITS = {"21611": "throughput", "14107": "loop-guard"}
_STATUSES = {
    "deferred": "queued",
    "sending": "sending",
    "unknown": "sending",
    "cancelled": "canceled",
    "undeliverable": "undelivered",
    "failed": "failed",
}


class Twilio(Adapter):
    name = "twilio"
    default_url = "https://api.twilio.com"
    routes = _ROUTES
    operations = frozenset({"send", "cancel", "view", "other"})
    channels = CHANNELS
    sdk_timeout = 30 * SECOND
    has_lines = True

    def read(self, request: Request) -> Call:
        if (found := self.routes.find(request)) is None:
            return self.unknown(request)
        operation, path = found
        account = sid(path["account"])
        # Twilio's 429 is about the whole account's concurrent requests.
        call = Call(request=request, operation=operation, account=account, buckets=(account,))
        if operation == "send":
            self._send(call)
            return call
        if request.method == "POST" and bodies.only(bodies.form(request.content()), "Status") != "canceled":
            return self.other(request)  # the same route redacts a message's text
        call.reference, call.dedupes_for = sid(path.get("message", "")), DAY
        return call

    def _send(self, call: Call) -> None:
        if bodies.is_json(call.request):
            raise Unreadable("the body must be a form, sent as application/x-www-form-urlencoded")
        body = call.body = bodies.form_fields(call.request, _COUNTED)
        region = self.settings.region
        call.channel, recipient = address(bodies.required(body, "To"), region)
        if not recipient or "," in recipient:
            raise Unreadable("To must be one phone number or channel address")
        message = text(body.get("Body"), "Body")
        if len(message) > MAX_CHARACTERS:
            raise Unreadable(f"Body may be at most {MAX_CHARACTERS} characters")

        _, sender = address(text(body.get("From"), "From"), region)
        call.line = sender or normalise(text(body.get("MessagingServiceSid"), "MessagingServiceSid"), region)
        call.takes_line = not call.line
        call.recipients = [recipient]
        call.campaign = text(body.get("ContentSid"), "ContentSid")
        call.send_at = scheduled(text(body.get("SendAt"), "SendAt"), "SendAt")
        if call.channel == "sms" and not body.get("MediaUrl"):
            call.weight = segments(message)

    def with_line(self, call: Call, line: str) -> Request:
        sender = f"whatsapp:{line}" if call.channel == "whatsapp" else line
        return call.request.with_content(bodies.set_form_field(call.request.content(), "From", sender))

    def judge(self, call: Call, response: Response) -> Reply:
        reply = super().judge(call, response)
        if call.operation != "send" or reply.outcome is Outcome.UNKNOWN:
            return reply
        answer = response.json()
        code = lenient_text(answer, "code") or lenient_text(answer, "error_code")
        if code in _SENDER_LIMITS:
            return Reply(Outcome.NOT_SENT, limited=True, policy=_SENDER_LIMITS[code])
        if code == webhooks.OPTED_OUT:
            return Reply(Outcome.NOT_SENT, facts=[Consent(call.recipients[0], True)])
        reply.provider_id = lenient_text(answer, "sid")
        return reply

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        # Twilio numbers its general errors after their status, as in 20429.
        document = {"code": 20000 + status, "message": reason, "more_info": None, "status": status}
        return json_response(status, document)

    def public_id(self, call: Call, message_id: str) -> str:
        return f"SM{UUID(message_id).hex}"

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        message = Unsent(public_id, "deferred", now, call.recipients, call.line)
        as_sent = {
            "to": call.body["To"],
            "from": call.body.get("From") or None,
            "messaging_service_sid": call.body.get("MessagingServiceSid") or None,
            "body": call.body.get("Body", ""),
            "num_segments": str(call.weight),
            "num_media": str(len(bodies.texts(call.body.get("MediaUrl"), "MediaUrl"))),
        }
        return json_response(201, _describe(message, call.account) | as_sent)

    def viewed(self, call: Call, message: Unsent) -> Response:
        if call.operation == "cancel" and message.status != "cancelled":
            return self.error(400, f"the message can no longer be cancelled: it is {message.status}", None)
        if call.request.method == "DELETE":
            return Response(204, Headers())
        return json_response(200, _describe(message, call.account))

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        return webhooks.authenticate(request, secret, url)

    def read_webhook(self, request: Request) -> Event:
        return webhooks.read(request, self.settings.region)

    def webhook_received(self) -> Response:
        return Response(200, Headers({"Content-Type": "text/xml"}), b"<Response/>")


def _describe(message: Unsent, account: str) -> dict[str, object]:
    created = format_datetime(to_datetime(message.created))
    is_service = message.line.startswith("mg") and len(message.line) == 34
    return {
        "sid": message.id,
        "account_sid": account,
        "status": _STATUSES[message.status],
        "direction": "outbound-api",
        "to": next(iter(message.recipients), None),
        "from": None if is_service else message.line or None,
        "messaging_service_sid": sid(message.line) if is_service else None,
        "date_created": created,
        "date_updated": created,
        "date_sent": None,
        "error_code": None,
        "error_message": None,
        "api_version": "2010-04-01",
        "uri": f"/2010-04-01/Accounts/{account}/Messages/{message.id}.json",
        "sendgate_status": message.status,
    }

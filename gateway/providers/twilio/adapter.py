"""The Twilio adapter. Creating a message has no idempotency key, so no send is safe to repeat."""

import re
from collections.abc import Collection
from urllib.parse import unquote
from uuid import UUID

from msgspec.structs import replace

from gateway.clock import DAY, SECOND
from gateway.providers.base import OPT_OUT, SAFE_TO_REPEAT, Adapter, Event, Outcome, Reply, Unsent
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.content import embedded, members
from gateway.providers.facts import Consent
from gateway.providers.routes import Parameters
from gateway.providers.twilio import answers, consents, formats, forms, messages, paging, products, webhooks
from gateway.providers.twilio.lookups import TwilioList
from gateway.providers.twilio.names import CHANNELS, lines, sid, signed_in_as
from gateway.providers.twilio.table import HARMLESS, KEY_ROUTES, LISTINGS, ROUTES, Route
from gateway.wire import Headers, Request, Response, json_response

_SENDER_LIMITS = {"21611": "throughput", "14107": "loop-guard"}
_RATE_LIMITS = frozenset(
    {"", "20429", "30022", "63018"}
)  # any other 429 is a quota that a retry will not cure
_SHOWN = (
    *("Body", "Title", "Subject", "MediaUrl", "MediaSid", "ContentSid"),
    *("Twiml", "Url", "CustomMessage", "CustomCode", "Details.Message"),
)
_SHOWN_AS_JSON = ("ContentVariables", "Parameters", "Sms", "Apn", "Fcm", "Gcm", "FacebookMessenger")
_SID = re.compile(r"[A-Z]{2}[0-9a-z]+(?=[.;]|$)")  # less a format, and never a phone number


class Twilio(Adapter):
    name = "twilio"
    default_url = "https://api.twilio.com"
    hosts = ("*.twilio.com",)
    routes = ROUTES
    listings = LISTINGS
    key_routes = KEY_ROUTES
    message_list = TwilioList
    operations = frozenset({"send", "call", "cancel", "consent", "lookup", "view", "other"})
    channels = CHANNELS
    sdk_timeout = 30 * SECOND
    has_lines = True

    def read(self, request: Request) -> Call:
        call = self._read(request)
        call.has_links = paging.may_page_past(request)
        return call

    def _read(self, request: Request) -> Call:
        if (found := self._find(request)) is None:
            return self.unknown(request)
        route, path = found
        if route is HARMLESS:
            return self.other(request)
        account = sid(path.get("account", "")) or signed_in_as(request) or sid(self.settings.account)
        # Twilio's 429 is about the whole account's concurrent requests.
        call = Call(request=request, operation=route.operation, account=account, buckets=(account,))
        region = self.settings.region
        match route:
            case Route("send", "message"):
                messages.read(call, region)
            case Route("send", resource):
                products.READERS[resource](call, path, region)
                call.reference = _reference(path.get("sid", ""))
            case Route("call", resource):
                products.read_call(call, "PhoneNumber" if resource == "caller_id" else "To", region)
            case Route("consent"):
                call.body = {"Items": consents.items(request)}
            case Route("lookup"):
                call.reference = _reference(lenient_text(forms.fields(request), "VerificationSid"))
            case _:
                _read_about_a_message(call, route, path)
        return call

    def _find(self, request: Request) -> tuple[Route, Parameters] | None:
        found = self.routes.find(request)
        if found and found[0] is HARMLESS:  # unless its id holds an encoded slash, and a send behind that
            return self.routes.find(replace(request, path=unquote(request.path).replace("\\", "/"))) or found
        return found

    def _route(self, call: Call) -> Route:
        found = self._find(call.request)
        return found[0] if found else HARMLESS

    def content(self, call: Call) -> list[object]:
        flow = call.campaign if self._route(call).resource == "execution" else ""
        return [*members(call.body, _SHOWN), flow, *map(embedded, members(call.body, _SHOWN_AS_JSON))]

    def with_line(self, call: Call, line: str) -> Request:
        return forms.with_field(
            call.request, "From", f"whatsapp:{line}" if call.channel == "whatsapp" else line
        )

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        return products.notifying_only(call.request, keep, self.settings.region)

    def without_schedule(self, call: Call) -> Request:
        return forms.without(call.request, lambda name, _: name in messages.SCHEDULE)

    def with_lifetime(self, call: Call, left: int) -> Request:
        name = "Ttl" if self._route(call).resource == "notification" else "ValidityPeriod"
        return forms.with_field(call.request, name, str(max(1, left // SECOND)))

    def with_reference(self, call: Call, provider_id: str) -> Request:
        if call.operation == "lookup":
            return forms.with_field(call.request, "VerificationSid", provider_id)
        return super().with_reference(call, provider_id)

    def judge(self, call: Call, response: Response) -> Reply:
        reply = super().judge(call, response)
        if reply.outcome is Outcome.UNKNOWN or not (reply.limited or call.operation in ("send", "consent")):
            return reply
        answer, region = formats.read(response), self.settings.region
        code = lenient_text(answer, "code") or lenient_text(answer, "error_code")
        if code in _SENDER_LIMITS:
            return Reply(Outcome.NOT_SENT, limited=True, policy=_SENDER_LIMITS[code])
        if reply.limited and code not in _RATE_LIMITS:
            return Reply(Outcome.NOT_SENT, limited=True, policy=f"error-{code}")
        # An opt-out from Verify's own senders is lifted where the gateway would never hear of it.
        if code in consents.OPT_OUT_CODES and len(call.recipients) == 1 and not call.reaches_opted_out:
            names = lines(
                lenient_text(call.body, "MessagingServiceSid"), lenient_text(call.body, "From"), region
            )
            opt_out = Consent(call.recipients[0], True, channel=call.channel, lines=names)
            return Reply(Outcome.NOT_SENT, facts=[opt_out], is_about_recipient=True)
        if call.operation == "consent":
            reply.facts = list(consents.recorded(call.body["Items"], answer, region))
        else:
            reply.provider_id = lenient_text(answer, "sid")
        return reply

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        return json_response(status, answers.error_document(status, reason))

    def refusal(self, call: Call, status: int, reason: str, retry_after: int | None, policy: str) -> Response:
        document = answers.error_document(
            status, reason, int(consents.UNSUBSCRIBED) if policy == OPT_OUT else 0
        )
        is_2010 = "/accounts/" in f"{self.settings.url_path}{call.request.path}".lower()
        return formats.answer(call.request, status, "RestException" if is_2010 else "", document)

    def public_id(self, call: Call, message_id: str) -> str:
        return answers.RESOURCES[self._route(call).resource or "message"].prefix + UUID(message_id).hex

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        return answers.accepted(call, self._route(call), public_id, now)

    def viewed(self, call: Call, message: Unsent) -> Response:
        return answers.viewed(call, self._route(call), message)

    def relinked(self, call: Call, response: Response) -> Response:
        return paging.with_relative_links(call.request, response)

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        return webhooks.authenticate(request, secret, url)

    def read_webhook(self, request: Request) -> Event:
        return webhooks.read(request, self.settings)

    def webhook_received(self) -> Response:
        return Response(200, Headers({"Content-Type": "text/xml"}), b"<Response/>")


def _read_about_a_message(call: Call, route: Route, path: Parameters) -> None:
    if route.operation == "update":  # the same route redacts a text, edits one, or approves a code
        status = lenient_text(forms.fields(call.request), "Status").lower()
        call.operation = "cancel" if status == answers.RESOURCES[route.resource].ended else "other"
    call.reference = _reference(path.get("sid", ""))
    call.dedupes_for = DAY * (call.operation == "cancel" or call.request.method in SAFE_TO_REPEAT)


def _reference(written: str) -> str:
    found = _SID.match(sid(written))
    return found[0] if found else ""

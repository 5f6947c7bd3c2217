"""The Twilio Messages stand-in."""

import base64
import hmac
import math
import re
import secrets
import zlib
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email import message_from_bytes
from email.utils import format_datetime
from typing import Literal
from urllib.parse import urlencode
from xml.sax.saxutils import escape

from multidict import CIMultiDict

from gateway.sandbox.memory import HOUR, Arrivals, Recent
from gateway.sandbox.settings import Adjustable
from gateway.sandbox.standin import Delivery, Handler, StandIn, accepts, failure_of
from gateway.sandbox.wire import Json, Refusal, Request, Response, Webhook, answer, from_iso, text

ACCOUNT = "AC" + "0" * 32
SEGMENTS_PER_SECOND = {"long-code": 1, "toll-free": 3, "short-code": 100, "unlimited": math.inf}
MAX_QUEUE = 10 * HOUR
MAX_TEXT = 1_600
MAX_MEDIA = 10
MAX_VALIDITY = 36_000
SCHEDULE_AHEAD = (300, 35 * 24 * HOUR)
TOLL_FREE = re.compile(r"\+18(00|33|44|55|66|77|88)")
STOP_WORDS = ("STOP", "STOPALL", "UNSUBSCRIBE", "CANCEL", "END", "QUIT", "REVOKE", "OPTOUT")
KEYWORDS = {
    **dict.fromkeys(STOP_WORDS, "STOP"),
    **dict.fromkeys(("START", "UNSTOP", "YES"), "START"),
    **dict.fromkeys(("HELP", "INFO"), "HELP"),
}
GSM = re.compile(r"[\n\r -_a-~£¥èéùìòÇØøÅåΔΦΓΛΩΠΨΣΘΞÆæßÉ¤¡ÄÖÑÜ§¿äöñüà€]*")
GSM_ESCAPED = re.compile(r"[\[\]{}\\^~|€]")


@dataclass(slots=True)
class Settings(Adjustable):
    plan: Literal["long-code", "toll-free", "short-code", "unlimited"] = "long-code"
    api_key: str | None = None  # the auth token
    lines: list[str] = field(default_factory=lambda: ["+15555550100"])  # every messaging service's pool
    webhook_url: str | None = None
    webhook_secret: str = "sandbox-secret"  # the auth token that signs webhooks
    status_webhooks: bool = False
    undelivered: dict[str, int] = field(default_factory=dict)  # line or recipient's prefix -> ErrorCode
    list_lag: float = 0  # seconds before a message appears in the list
    daily_limit: int | None = None  # messages in any 24 hours, as on a trial account


def segments(body: str) -> int:
    if GSM.fullmatch(body):
        units, alone, joined = len(body) + len(GSM_ESCAPED.findall(body)), 160, 153
    else:
        units, alone, joined = len(body.encode("utf-16-le")) // 2, 70, 67
    return 1 if units <= alone else math.ceil(units / joined)


class Twilio(StandIn[Settings]):
    name = "twilio"
    settings_type = Settings

    def reset(self) -> None:
        super().reset()
        self.opted_out: set[tuple[str, str]] = set()  # (line or messaging service, contact)
        self._messages: Recent[str, Json] = Recent(size=100_000)
        self._listed: Arrivals[Json] = Arrivals()
        self._queue_ends: Recent[str, float] = Recent()
        self._today: deque[float] = deque()  # kept only under a daily limit

    def routes(self) -> Mapping[str, Handler]:
        return {
            "POST /2010-04-01/Accounts/*/Messages": self._create,
            "GET /2010-04-01/Accounts/*/Messages": self._list,
            "GET /2010-04-01/Accounts/*/Messages/*": self._fetch,
            "POST /2010-04-01/Accounts/*/Messages/*": self._update,
            "GET /2010-04-01/Accounts/*/Messages/*/Media": self._list_media,
            "POST /2010-04-01/Accounts/*/Messages/*/Feedback": self._take_feedback,
        }

    def authenticate(self, request: Request) -> None:
        user, password = request.basic_auth()
        if not user or not accepts(password, self.settings.api_key):
            raise Refusal(401, "Authenticate", code=20003)

    def error_body(self, request: Request, refusal: Refusal) -> Json:
        code = refusal.code or 20000 + refusal.status
        more_info = f"https://www.twilio.com/docs/errors/{code}"
        return {"code": code, "message": refusal.message, "more_info": more_info, "status": refusal.status}

    def receive(
        self,
        contact: str,
        line: str | None = None,
        content: str = "Hi",
        service: str = "",
        account: str = ACCOUNT,
        button: str = "",
    ) -> Webhook:
        """Record a message from a contact, and return its webhook, which is the caller's to post.

        With `button`, it is a tap on the button that has this id and `content` for a label.
        """
        line = line or self._pool_line(contact)
        message = self._store(account, contact, line, content, service)
        message.update(direction="inbound", status="received")
        fields = {"SmsStatus": "received", "Body": content, "NumMedia": "0"}
        word = content.strip().upper()
        keyword = None if word == "YES" and TOLL_FREE.match(line) else KEYWORDS.get(word)
        if button:
            keyword, fields = None, fields | {"ButtonText": content, "ButtonPayload": button}
        elif keyword and service:  # Advanced Opt-Out is a feature of messaging services
            fields["OptOutType"] = keyword
        elif ":" in line:  # Twilio's default keywords are for SMS alone
            keyword = None
        blocks = {(sender, contact) for sender in (line, service) if sender}
        if keyword == "STOP":
            self.opted_out |= blocks
        elif keyword == "START":
            self.opted_out -= blocks
        self._counters["inbound"] += 1
        return self._webhook(self.settings.webhook_url or "", message, fields)

    def status_webhook(
        self, sid: str, status: str = "delivered", error_code: int | None = None, url: str | None = None
    ) -> Webhook:
        """Move a sent message to this status, and return the webhook that says so."""
        message = self._find(sid)
        message.update(status=status, error_code=error_code, date_updated=_date(self.now()))
        fields = {"MessageStatus": status, "SmsStatus": status}
        if error_code:
            fields["ErrorCode"] = str(error_code)
        return self._webhook(url or self.settings.webhook_url or "", message, fields)

    def _webhook(self, url: str, message: Json, fields: dict[str, str]) -> Webhook:
        fields = fields | {
            "MessageSid": message["sid"],
            "SmsSid": message["sid"],
            "AccountSid": message["account_sid"],
            "From": message["from"],
            "To": message["to"],
            "ApiVersion": message["api_version"],
        }
        if service := message["messaging_service_sid"]:
            fields["MessagingServiceSid"] = service
        signed = url.partition("#")[0] + "".join(name + value for name, value in sorted(fields.items()))
        signature = hmac.digest(self.settings.webhook_secret.encode(), signed.encode(), "sha1")
        headers = {
            "Content-Type": "application/x-www-form-urlencoded",
            "X-Twilio-Signature": base64.b64encode(signature).decode(),
            "I-Twilio-Idempotency-Token": secrets.token_hex(16),
        }
        return Webhook(url, headers, urlencode(fields).encode())

    def _path(self, request: Request) -> list[str]:
        return [segment.removesuffix(".json").removesuffix(".xml") for segment in request.segments]

    def _refuse(self, request: Request, refusal: Refusal) -> Response:
        return _formatted(request, "RestException", super()._refuse(request, refusal))

    def _create(self, request: Request, account: str) -> Response:
        fields, now = _form(request), request.at
        to, content, service = _recipient(fields), _content(fields), text(fields, "MessagingServiceSid")
        callback = text(fields, "StatusCallback")
        if not fields.get("From") and not service:
            raise Refusal(400, "A 'From' or 'MessagingServiceSid' parameter is required", code=21603)
        line = text(fields, "From") or self._pool_line(to)
        if (line, to) in self.opted_out or (service, to) in self.opted_out:
            raise self._limited(
                "opt-out", Refusal(400, "Attempt to send to unsubscribed recipient", code=21610)
            )
        due, validity = _send_time(fields, now), _validity(fields)
        self._count_today(now)
        is_mms = bool(_media(fields)) or text(fields, "SendAsMms").lower() == "true"
        count = 1 if is_mms or ":" in to else segments(content)
        waits = self._enqueue(line, count, now) if due == now else 0
        message = self._store(account, line, to, content, service)
        message["status"] = "scheduled" if due > now else "accepted" if service else "queued"
        message.update(num_media=str(len(_media(fields))), num_segments=str(count))
        response = answer(message | {"from": line if fields.get("From") else None}, 201)

        def go_out() -> None:
            if message["status"] == "canceled":
                return
            if waits > validity:
                message.update(status="failed", error_code=30036)
                return
            message.update(status="delivered", date_sent=_date(due))
            channel = to.partition(":")[0] if ":" in to else "sms"
            self._deliver(Delivery(due, message["sid"], account, channel, (to,), 1, content, fields, line))
            if code := failure_of(self.settings.undelivered, line, to):
                message.update(status="undelivered", error_code=code)
                self._counters["undelivered"] += 1
            if self.settings.status_webhooks and (url := callback or self.settings.webhook_url):
                self.on_webhook(self.status_webhook(message["sid"], message["status"], code, url))

        self._schedule(due, go_out)
        self.catch_up()
        return _formatted(request, "Message", response)

    def _count_today(self, now: float) -> None:
        if (limit := self.settings.daily_limit) is None:
            return
        while self._today and self._today[0] <= now - 24 * HOUR:
            self._today.popleft()
        if len(self._today) >= limit:
            raise self._limited("daily", Refusal(429, "The account's daily limit is spent", code=63038))
        self._today.append(now)

    def _enqueue(self, line: str, count: int, now: float) -> float:
        """Twilio queues what is over a sender's rate, and refuses only when that queue is full. Returns the wait."""
        start = max(now, self._queue_ends.get(line, now) or now)
        end = start + count / SEGMENTS_PER_SECOND[self.settings.plan]
        if end - now > MAX_QUEUE:
            raise self._limited("queue", Refusal(429, "This 'From' number's queue is full", code=21611))
        if start > now:
            self._counters["queued"] += 1
        self._queue_ends.put(line, end, now)
        return start - now

    def _pool_line(self, contact: str) -> str:
        lines = self.settings.lines
        if not lines:
            raise Refusal(400, "The Messaging Service has no senders", code=21704)
        return lines[zlib.crc32(contact.encode()) % len(lines)]

    def _store(self, account: str, sender: str, to: str, content: str, service: str) -> Json:
        sid, now = "SM" + secrets.token_hex(16), self.now()
        message: Json = {
            "sid": sid,
            "account_sid": account,
            "messaging_service_sid": service or None,
            "api_version": "2010-04-01",
            "direction": "outbound-api",
            "from": sender,
            "to": to,
            "body": content,
            "num_segments": str(segments(content)),
            "num_media": "0",
            "date_created": _date(now),
            "date_updated": _date(now),
            "date_sent": None,
            "error_code": None,
            "error_message": None,
            "price": None,
            "uri": f"/2010-04-01/Accounts/{account}/Messages/{sid}.json",
            "subresource_uris": {},
        }
        self._messages.put(sid, message, now)
        self._listed.add(message, now)
        return message

    def _find(self, sid: str, account: str | None = None) -> Json:
        message = self._messages.get(sid, self.now())
        if message is None or account not in (None, message["account_sid"]):
            raise Refusal(404, "The requested resource was not found")
        return message

    def _fetch(self, request: Request, account: str, sid: str) -> Response:
        return _formatted(request, "Message", answer(self._find(sid, account)))

    def _list_media(self, request: Request, account: str, sid: str) -> Response:
        count = int(self._find(sid, account)["num_media"])
        media = [{"sid": f"ME{index:032x}", "parent_sid": sid} for index in range(count)]
        return answer({"media_list": media, "next_page_uri": None})

    def _take_feedback(self, request: Request, account: str, sid: str) -> Response:
        self._find(sid, account)
        feedback = {"message_sid": sid, "outcome": text(_form(request), "Outcome") or "unconfirmed"}
        return _formatted(request, "Feedback", answer(feedback))

    def _update(self, request: Request, account: str, sid: str) -> Response:
        message = self._find(sid, account)
        if _form(request).get("Status") == "canceled":
            if message["status"] not in ("scheduled", "canceled"):
                raise Refusal(400, "Message is not in a cancelable state", code=30409)
            message["status"] = "canceled"
        elif b"Body=" in request.content.split(b"&"):
            message["body"] = ""
        else:
            raise Refusal(400, "Status must be canceled, or Body empty")
        return _formatted(request, "Message", answer(message))

    def _list(self, request: Request, account: str) -> Response:
        query, page, size = request.query, request.number("Page", 0), request.number("PageSize", 50)
        if not 1 <= size <= 1_000:
            raise Refusal(400, "PageSize must be from 1 to 1000")
        wanted = {"account_sid": account} | {
            name.lower(): query[name] for name in ("To", "From") if name in query
        }
        listed = self._listed.newest_first(request.at, self.settings.list_lag)
        found = [each for each in listed if wanted.items() <= each.items()]
        uri, end = f"/2010-04-01/Accounts/{account}/Messages.json?", (page + 1) * size
        following = uri + urlencode({**query, "Page": page + 1}) if end < len(found) else None
        paging = {"page": page, "page_size": size, "uri": uri + urlencode(query), "next_page_uri": following}
        return self._listing(request, {"messages": found[end - size : end], **paging})


def _form(request: Request) -> Json:
    kind = request.headers.get("Content-Type", "")
    if not kind.startswith("multipart/form-data"):
        return request.form()
    parts = message_from_bytes(f"Content-Type: {kind}\r\n\r\n".encode(errors="replace") + request.content)
    pairs = [
        (str(name), part.get_payload(decode=True))
        for part in parts.walk()
        if (name := part.get_param("name", header="Content-Disposition"))
    ]
    return Request(request.at, "POST", "", CIMultiDict(), urlencode(pairs).encode()).form()


def _formatted(request: Request, element: str, response: Response) -> Response:
    """Only a path that ends in .json gets JSON."""
    if "".join(request.segments[-1:]).endswith(".json"):
        return response
    tags = {name.title().replace("_", ""): value or "" for name, value in response.json().items()}
    members = "".join(f"<{tag}>{escape(str(value))}</{tag}>" for tag, value in tags.items())
    body = f"<?xml version='1.0' encoding='UTF-8'?>\n<TwilioResponse><{element}>{members}</{element}></TwilioResponse>"
    return Response(response.status, {**response.headers, "Content-Type": "application/xml"}, body.encode())


def _date(at: float) -> str:
    return format_datetime(datetime.fromtimestamp(at, UTC))


def _recipient(fields: Json) -> str:
    if not (to := text(fields, "To")):
        raise Refusal(400, "A 'To' phone number is required", code=21604)
    if re.fullmatch(r"whatsapp:[A-Z]{2}\.[0-9A-Za-z.]+", to):  # a user id, in place of a number
        return to
    prefix, colon, number = to.rpartition(":")
    digits = re.sub(r"[\s().-]", "", number)
    if not re.fullmatch(r"\+?[0-9]{7,15}", digits):
        raise Refusal(400, "Invalid 'To' Phone Number", code=21211)
    return f"{prefix}{colon}+{'1' if re.fullmatch('[0-9]{10}', digits) else ''}{digits.lstrip('+')}"


def _media(fields: Json) -> list[str]:
    media = fields.get("MediaUrl", [])
    return media if isinstance(media, list) else [media]


def _content(fields: Json) -> str:
    content = text(fields, "Body")
    if not content and not fields.get("MediaUrl") and not fields.get("ContentSid"):
        raise Refusal(400, "A message body, media URL or content SID is required", code=21602)
    if len(content) > MAX_TEXT:
        raise Refusal(400, f"The message body exceeds the {MAX_TEXT} character limit", code=21617)
    if len(_media(fields)) > MAX_MEDIA:
        raise Refusal(400, f"A message holds at most {MAX_MEDIA} media files", code=21623)
    return content


def _send_time(fields: Json, now: float) -> float:
    if not (fields.get("ScheduleType") and fields.get("MessagingServiceSid")):
        return now
    if "SendAt" not in fields:
        raise Refusal(400, "ScheduleType=fixed needs a SendAt", code=35111)
    due, (least, most) = from_iso(text(fields, "SendAt"), "SendAt"), SCHEDULE_AHEAD
    if not least <= due - now <= most:
        raise Refusal(400, "SendAt must be from 5 minutes to 35 days ahead", code=35114)
    return due


def _validity(fields: Json) -> int:
    period = text(fields, "ValidityPeriod") or str(MAX_VALIDITY)
    if not (period.isdecimal() and len(period) < 9 and 1 <= int(period) <= MAX_VALIDITY):
        raise Refusal(400, f"ValidityPeriod must be from 1 to {MAX_VALIDITY}")
    return int(period)

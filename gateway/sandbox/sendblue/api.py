"""Sendblue's sends, lookups, opt-outs and webhooks."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from uuid import uuid4

import orjson

from gateway.sandbox.memory import DAY, HOUR, Arrivals, Rate, Recent, Window
from gateway.sandbox.sendblue import reports
from gateway.sandbox.sendblue.groups import Groups
from gateway.sandbox.sendblue.line import Line, Lines, Settings
from gateway.sandbox.standin import Delivery, Handler, StandIn, accepts, failure_of
from gateway.sandbox.wire import (
    Json,
    Refusal,
    Request,
    Response,
    Webhook,
    answer,
    child,
    from_iso,
    iso,
    text,
    texts,
)

MAX_GROUP = 25
MAX_TEXT = 18_995
LOOKUPS_HOURLY = 30
LOOKUPS_DAILY = 100
LISTS_PER_10_SECONDS = 100
STOP_WORDS = ("stop", "unsubscribe", "cancel", "opt out", "revoke", "end", "quit")
ERROR_KEYS = {
    "new-contacts-hourly": "LINE_HOURLY_LIMIT_REACHED",
    "new-contacts-daily": "LINE_DAILY_LIMIT_REACHED",
    # Sendblue publishes no key for these two.
    "follow-ups": "LINE_DAILY_LIMIT_REACHED",
    "unanswered": "FOLLOW_UP_LIMIT_REACHED",
}


def address(value: str) -> str:
    if "@" in value:
        return value.strip().lower()
    digits = re.sub(r"[\s().-]", "", value)
    if re.fullmatch(r"[0-9]{10}", digits):
        return f"+1{digits}"
    if not re.fullmatch(r"\+?[0-9]{7,15}", digits):
        raise Refusal(400, "Not a phone number or an email address")
    return f"+{digits.lstrip('+')}"


class Sendblue(StandIn[Settings]):
    name = "sendblue"
    settings_type = Settings

    def reset(self) -> None:
        super().reset()
        self.opted_out: set[str] = set()
        self._lines = Lines(self.settings)
        self._sticky: Recent[str, str] = Recent()
        self._groups = Groups()
        self._texted: Recent[str, bool] = Recent()
        self._messages: Recent[str, Json] = Recent(size=100_000)
        self._listed: Arrivals[Json] = Arrivals()
        self._card_keys: Recent[tuple[str, str], Response] = Recent(DAY)
        self._lookups_hourly, self._lookups_daily = Window(HOUR), Window(DAY)
        self._lists = Rate(10)

    def routes(self) -> Mapping[str, Handler]:
        return {
            "POST /api/send-message": self._send_message,
            "POST /api/send-group-message": self._send_group,
            "POST /api/send-carousel": self._send_carousel,
            "POST /api/request-location": lambda request: self._send_to_one(request, _fields(request)),
            "POST /api/send-reaction": self._send_reaction,
            "POST /api/messages/*/update-app-card": self._update_card,
            "POST /api/send-typing-indicator": self._signal,
            "POST /api/mark-read": self._signal,
            "POST /api/v2/contacts/verify": self._send_verification,
            "POST /api/modify-group": self._modify_group,
            "GET /api/v2/groups/*": self._view_group,
            "DELETE /api/message/*": self._delete,
            "GET /api/evaluate-service": self._look_up,
            "GET /api/status": lambda request: answer(self._message(request.query.get("handle", ""))),
            "GET /api/v2/messages/*": lambda request, id: answer({"status": "OK", "data": self._message(id)}),
            "GET /api/v2/messages": self._list,
            "GET /api/lines": lambda request: answer({"numbers": self.settings.lines}),
            "GET /api/v2/lines/usage": partial(self._report_lines, reports.usage),
            "GET /api/v2/lines/state": partial(self._report_lines, reports.state),
            "GET /api/v2/lines/contact-status": self._contact_status,
            "POST /api/v2/contacts/opt-out": self._opt_out,
            "PUT /api/v2/contacts/*": self._update_contact,
        }

    def authenticate(self, request: Request) -> None:
        key_id, secret = (
            request.headers.get(name) or request.headers.get(f"x-{name}", "")
            for name in ("sb-api-key-id", "sb-api-secret-key")
        )
        if not accepts(secret if key_id else request.token("bearer"), self.settings.api_key):
            raise Refusal(401, "Send sb-api-key-id and a valid sb-api-secret-key")

    def error_body(self, request: Request, refusal: Refusal) -> Json:
        body: Json = {"status": "ERROR", "message": refusal.message, "error_message": refusal.message}
        if refusal.code == "OPTED_OUT":
            return body | {"status": "DECLINED", "error_code": 4002, "error_key": refusal.code}
        if refusal.code:
            return body | {"error_code": 429, "error_key": refusal.code}
        return body | {
            "error_code": 4001 if refusal.status == 429 else 5000 if refusal.status >= 500 else 4000
        }

    def receive(
        self, contact: str, line: str | None = None, content: str = "Hi", group_id: str = ""
    ) -> Webhook:
        """Record a message from a contact, and return its webhook, which is the caller's to post."""
        now, contact = self.now(), address(contact)
        line = address(line) if line else self._sticky.get(contact, now) or self._own_lines()[0]
        self._lines[line].received([contact, group_id] if group_id else [contact], now)
        self._stick([contact], line, now)
        self._texted.put(contact, True, now)
        if group_id:
            self._groups.add(group_id, [contact], now)
        if (word := content.strip().lower()) in (*STOP_WORDS, "start"):
            self._set_opt_out(contact, word != "start")
        self._counters["inbound"] += 1
        if self._lines[line].over_inbound_limit(now):
            self._counters["inbound_over_limit"] += 1
        message = self._store(contact, line, content, group_id, now)
        message.update(is_outbound=False, status="RECEIVED", from_number=contact, to_number=line)
        return self._webhook(message | {"opted_out": contact in self.opted_out})

    def status_webhook(self, handle: str, status: str = "DELIVERED") -> Webhook:
        """Move a sent message to this status, and return the webhook that says so."""
        message = self._message(handle)
        message.update(status=status, date_updated=iso(self.now()))
        return self._webhook({name: value for name, value in message.items() if name != "sendblue_number"})

    def dashboard_send(self, contact: str, line: str | None = None) -> None:
        """A message that uses the line's limits, and passes through no API."""
        now, contacts = self.now(), [address(contact)]
        sender = self._lines[address(line) if line else self._own_lines()[0]]
        if limit := sender.broken_limit(contacts, now):
            raise Refusal(429, f"Limit reached: {limit}")
        sender.sent(contacts, now)

    def block_line(self, line: str) -> Webhook:
        """Take a line offline, and return the webhook that says so. Sendblue publishes no payload for it."""
        self.settings.line_status[address(line)] = "OFFLINE"
        return self._webhook({"type": "line_blocked"})

    def _report_lines(
        self, report: Callable[[Settings, Mapping[str, Line], float], Json], request: Request
    ) -> Response:
        settings = self.settings
        named = (
            *map(address, settings.lines),
            *settings.line_status,
            *settings.hourly_limits,
            *settings.daily_limits,
        )
        lines = {phone: self._lines[phone] for phone in (*named, *self._lines)}
        return answer(report(settings, lines, request.at))

    def _webhook(self, payload: Json) -> Webhook:
        headers = {"Content-Type": "application/json", "sb-signing-secret": self.settings.webhook_secret}
        return Webhook(self.settings.webhook_url or "", headers, orjson.dumps(payload))

    def _send_message(self, request: Request) -> Response:
        return self._send_to_one(request, _with_content(_fields(request)))

    def _send_carousel(self, request: Request) -> Response:
        fields = _fields(request)
        if len(texts(fields, "media_urls", 20)) < 2:
            raise Refusal(400, "media_urls must hold at least 2 entries")
        return self._send_to_one(request, fields)

    def _send_reaction(self, request: Request) -> Response:
        fields = _fields(request)
        reaction, handle = (text(fields, name, required=True) for name in ("reaction", "message_handle"))
        self._send_about(request, fields, handle)
        return answer({"status": "OK", "message_handle": handle, "reaction": reaction})

    def _send_verification(self, request: Request) -> Response:
        number = address(text(_fields(request), "number", required=True))
        self._send(request, {"content": "Reply to verify your number"}, [number], to_anyone=True)
        return answer({"status": "OK"})

    def _update_card(self, request: Request, handle: str) -> Response:
        fields = _fields(request)
        key = text(fields, "idempotency_key")
        if first := self._card_keys.get((handle, key), request.at):
            self._counters["replayed"] += 1
            return first
        response = self._send_about(request, fields, handle)
        if key:
            self._card_keys.put((handle, key), response, request.at)
        return response

    def _send_about(self, request: Request, fields: Json, handle: str) -> Response:
        message = self._message(handle)
        fields = {"from_number": message["sendblue_number"]} | fields
        if group_id := message["group_id"]:
            return self._send(request, fields, [group_id], group_id)
        return self._send(request, fields, [message["number"]])

    def _send_to_one(self, request: Request, fields: Json) -> Response:
        return self._send(request, fields, [address(text(fields, "number", required=True))])

    def _send_group(self, request: Request) -> Response:
        fields = _with_content(_fields(request))
        if group_id := text(fields, "group_id"):
            return self._send(request, fields, [group_id], group_id)
        numbers = list(dict.fromkeys(map(address, texts(fields, "numbers", MAX_GROUP))))
        if not numbers:
            raise Refusal(400, "numbers or group_id is required")
        if self.settings.plan == "ai-agent":
            raise self._limited("groups", Refusal(403, "AI Agent lines cannot create group chats"))
        return self._send(request, fields, numbers, self._groups.id_for(numbers, request.at))

    def _send(
        self,
        request: Request,
        fields: Json,
        contacts: list[str],
        group_id: str = "",
        *,
        to_anyone: bool = False,
    ) -> Response:
        now, content, in_group = request.at, text(fields, "content"), contacts == [group_id]
        reached = (self._groups.members(group_id, now) or contacts) if in_group else contacts
        if parent := text(child(fields, "reply_to"), "message_handle"):
            self._message(parent)
        if self.opted_out.intersection(reached):
            raise self._limited("opt-out", Refusal(400, "The contact has opted out", code="OPTED_OUT"))
        if self.settings.plan == "free" and not (in_group or to_anyone or self._are_verified(contacts, now)):
            raise self._limited("verified", Refusal(400, "The free plan can only message verified contacts"))
        line = self._choose_line(fields, contacts, now, in_group)
        if limit := self._lines[line].broken_limit(contacts, now, in_group=in_group):
            status = self.settings.limit_status if limit in ERROR_KEYS else 429
            raise self._limited(limit, Refusal(status, f"Limit reached: {limit}", code=ERROR_KEYS.get(limit)))
        self._lines[line].sent(contacts, now, in_group=in_group)
        self._stick([*contacts, group_id] if group_id else contacts, line, now)
        if group_id and not in_group:
            self._groups.add(group_id, contacts, now)
        message = self._store(reached if group_id else reached[0], line, content, group_id, now)
        message["media_url"] = text(fields, "media_url")
        handle, response = message["message_handle"], answer(message)
        self._deliver(
            Delivery(now, handle, "", "imessage", tuple(reached), len(reached), content, fields, line)
        )
        message["status"] = "DELIVERED"
        if code := failure_of(self.settings.undelivered, line, reached[0]):
            message.update(status="ERROR", error_code=code, error_message="The message failed to send")
            self._counters["undelivered"] += 1
        if self.settings.status_webhooks:
            webhook = self.status_webhook(handle, message["status"])
            if webhook.url:
                self.on_webhook(webhook)
            if isinstance(callback := fields.get("status_callback"), str):
                # Per-message callbacks carry no secret.
                self.on_webhook(Webhook(callback, {"Content-Type": "application/json"}, webhook.body))
        return response

    def _are_verified(self, contacts: list[str], now: float) -> bool:
        listed = set(map(address, self.settings.verified))
        return all(contact in listed or self._texted.get(contact, now) for contact in contacts)

    def _choose_line(self, fields: Json, contacts: list[str], now: float, in_group: bool) -> str:
        if line := text(fields, "from_number") or self._sticky.get(contacts[0], now):
            return address(line)
        lines = self._own_lines()
        free = (
            line for line in lines if not self._lines[line].broken_limit(contacts, now, in_group=in_group)
        )
        return next(free, lines[0])

    def _own_lines(self) -> list[str]:
        if not self.settings.lines:
            raise Refusal(400, "from_number is required")
        return [address(line) for line in self.settings.lines]

    def _stick(self, contacts: list[str], line: str, now: float) -> None:
        for contact in contacts:
            self._sticky.put(contact, self._sticky.get(contact, now) or line, now)

    def _store(self, number: str | list[str], line: str, content: str, group_id: str, now: float) -> Json:
        message: Json = {
            "message_handle": str(uuid4()),
            "status": "QUEUED",
            "is_outbound": True,
            "number": number,
            "from_number": line,
            "to_number": number,
            "sendblue_number": line,
            "content": content,
            "media_url": "",
            "service": "iMessage",
            "group_id": group_id,
            "participants": [*self._groups.members(group_id, now), line] if group_id else [],
            "message_type": "group" if group_id else "message",
            "date_sent": iso(now),
            "date_updated": iso(now),
            "error_code": None,
            "error_message": None,
            "opted_out": False,
            "was_downgraded": None,
            "accountEmail": "sandbox@example.com",
        }
        self._messages.put(message["message_handle"], message, now)
        self._listed.add(message, now)
        return message

    def _message(self, handle: str) -> Json:
        if message := self._messages.get(handle, self.now()):
            return message
        raise Refusal(404, "Message not found")

    def _delete(self, request: Request, handle: str) -> Response:
        """It leaves the records, and stays on the contact's phone."""
        self._message(handle).clear()
        return answer({"status": "OK"})

    def _modify_group(self, request: Request) -> Response:
        fields, now = _fields(request), request.at
        asked = {name: text(fields, name, required=True) for name in ("group_id", "modify_type", "number")}
        group_id, number = asked["group_id"], address(asked["number"])
        self._groups.existing(group_id, now)
        match asked["modify_type"]:
            case "add_recipient":
                self._groups.add(group_id, [number], now)
            case "remove_recipient":
                self._groups.remove(group_id, number, now)
            case _:
                raise Refusal(400, "modify_type must be add_recipient or remove_recipient")
        return answer({"status": "OK", **asked})

    def _view_group(self, request: Request, group_id: str) -> Response:
        members = self._groups.existing(group_id, request.at)
        group = {
            "group_id": group_id,
            "participants": [{"handle": member, "type": "contact"} for member in members],
            "participant_numbers": [member for member in members if "@" not in member],
        }
        return answer({"status": "OK", "data": group})

    def _signal(self, request: Request) -> Response:
        number = address(request.query.get("number") or text(_fields(request), "number", required=True))
        return answer({"number": number, "status": "SENT", "error_message": None})

    def _look_up(self, request: Request) -> Response:
        number, now = address(text(request.query, "number", required=True)), request.at
        lines = len(self._own_lines())  # a lookup cannot name its line, so the lines' allowances add up
        hourly, daily = self._lookups_hourly, self._lookups_daily
        full = hourly.total(now) >= LOOKUPS_HOURLY * lines or daily.total(now) >= LOOKUPS_DAILY * lines
        if full and self.settings.plan != "unlimited":
            raise self._limited("lookups", Refusal(429, "Limit reached: lookups"))
        hourly.add(now)
        daily.add(now)
        return answer({"number": number, "service": "iMessage"})

    def _list(self, request: Request) -> Response:
        if self.settings.plan != "unlimited" and self._lists.take(None, request.at, LISTS_PER_10_SECONDS):
            raise self._limited("lists", Refusal(429, "Limit reached: lists"))
        query, limit, offset = request.query, request.number("limit", 50), request.number("offset", 0)
        numbers = ("number", "to_number", "from_number", "sendblue_number")
        wanted: Json = {name: address(query[name]) for name in numbers if name in query}
        if "status" in query:
            wanted["status"] = query["status"]
        if "is_outbound" in query:
            wanted["is_outbound"] = query["is_outbound"] == "true"
        since = from_iso(query.get("created_at_gte", iso(0)), "created_at_gte")
        found = [
            message
            for message in self._listed.newest_first(request.at, self.settings.list_lag)
            if message
            and wanted.items() <= message.items()
            and from_iso(message["date_sent"], "date_sent") >= since
        ]
        if query.get("order_direction") == "asc":
            found.reverse()
        paging = {
            "limit": limit,
            "offset": offset,
            "total": len(found),
            "hasMore": offset + limit < len(found),
        }
        return self._listing(
            request, {"status": "OK", "data": found[offset : offset + limit], "pagination": paging}
        )

    def _contact_status(self, request: Request) -> Response:
        number, line = (
            address(text(request.query, name, required=True)) for name in ("number", "sendblue_number")
        )
        known = self._lines[line].knows(number, request.at)
        return answer({"status": "OK", "number": number, "classification": "known" if known else "new"})

    def _opt_out(self, request: Request) -> Response:
        fields = request.json()
        number = address(text(fields, "number", required=True))
        opted_out = fields.get("opted_out") is not False
        self._set_opt_out(number, opted_out)
        return answer({"status": "OK", "number": number, "opted_out": opted_out})

    def _update_contact(self, request: Request, phone: str) -> Response:
        fields, number = request.json(), address(phone)
        if isinstance(opted_out := fields.get("opt_out", fields.get("optOut")), bool):
            self._set_opt_out(number, opted_out)
        return answer({"status": "OK", "contact": {"phone": number, "opt_out": number in self.opted_out}})

    def _set_opt_out(self, contact: str, opted_out: bool) -> None:
        if opted_out:
            self.opted_out.add(contact)
        else:
            self.opted_out.discard(contact)


def _fields(request: Request) -> Json:
    is_form = "urlencoded" in request.headers.get("Content-Type", "").lower()
    return request.form() if is_form else request.json()


def _with_content(fields: Json) -> Json:
    if not any(fields.get(name) for name in ("content", "media_url", "app_card")):
        raise Refusal(400, "content, media_url or app_card is required")
    if len(text(fields, "content")) > MAX_TEXT:
        raise Refusal(400, f"content may hold at most {MAX_TEXT} characters")
    return fields

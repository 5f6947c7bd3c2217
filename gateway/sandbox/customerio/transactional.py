"""Messages to one person, and that person's opt-outs from senders."""

import re
import secrets
from collections.abc import Mapping
from email.utils import getaddresses

from gateway.sandbox.customerio.workspace import MB, SENDER, Workspace, check_size, identified
from gateway.sandbox.memory import Arrivals, Recent
from gateway.sandbox.standin import Delivery, Handler, failure_of
from gateway.sandbox.wire import Json, Refusal, Request, Response, answer, children, text

CHANNELS = ("email", "push", "sms", "whatsapp", "in_app", "inbox_message")
MAX_EMAIL_RECIPIENTS = 15
LIQUID = re.compile(r"\{\{[^{}]*\}\}")


class Transactional(Workspace):
    def reset(self) -> None:
        super().reset()
        self._messages: Recent[str, Json] = Recent(size=100_000)
        self._listed: Arrivals[Json] = Arrivals()
        self._opt_outs: set[tuple[str, str, str]] = set()  # person, channel, sender

    def routes(self) -> Mapping[str, Handler]:
        return {
            "POST /v1/send/*": self._send,
            "GET /v1/messages/*": self._view,
            "GET /v1/customers/*/messages": self._list,
            "PUT /v1/customers/*/optouts": self._opt_out,
        }

    def _send(self, request: Request, channel: str) -> Response:
        if channel not in CHANNELS:
            raise Refusal(404, "Not found")
        self._admit(request, "sends", 3 * MB)
        body, now = request.json(), request.at
        check_size({name: value for name, value in body.items() if name != "attachments"}, MB, "The message")
        person = identified(body)
        if not body.get("transactional_message_id"):
            if channel != "email":
                raise Refusal(400, "transactional_message_id is required")
            for name in ("from", "subject", "body"):
                text(body, name, required=True)
        to = text(body, "to", required=channel in ("email", "whatsapp"))
        to = LIQUID.sub(lambda _: self._emails.get(person, person), to)  # any tag is the profile's address
        recipients = [to or person]
        if channel == "email":
            lists = [value for value in (to, text(body, "cc"), text(body, "bcc")) if value]
            recipients = [address for _, address in getaddresses(lists) if address]
            if not 0 < len(recipients) <= MAX_EMAIL_RECIPIENTS:
                raise Refusal(400, f"An email has from 1 to {MAX_EMAIL_RECIPIENTS} recipients")
        due = body.get("send_at") or now
        if not isinstance(due, int | float):
            raise Refusal(400, "send_at must be a Unix time")

        id, content, line = secrets.token_urlsafe(21), text(body, "body"), text(body, "from") or None
        delivery = Delivery(
            max(due, now), id, "", channel, tuple(recipients), len(recipients), content, body, line
        )
        metrics: Json = {}
        message = {
            "id": id,
            "type": channel,
            "recipient": to or person,
            "created": int(now),
            "metrics": metrics,
        }
        message |= {"customer_identifiers": body["identifiers"], "subject": text(body, "subject")}
        if (template := str(body.get("transactional_message_id"))).isdecimal() and len(template) < 19:
            message["transactional_message_id"] = int(template)
        self._messages.put(id, message, now)
        self._listed.add(message, now)
        self._delivered_to.put(id, person, now)

        def go_out() -> None:
            failure = failure_of(self.settings.undelivered, line, recipients[0])
            metrics["sent"] = metrics[failure or "delivered"] = int(delivery.at)
            if failure:
                self._counters["undelivered"] += 1
            self._deliver(delivery)
            if self.settings.status_webhooks and self.settings.webhook_url:
                data = {"delivery_id": id, "identifiers": body["identifiers"], "recipient": to or person}
                if failure:
                    data["failure_message"] = f"Could not deliver to {to or person}"
                self.on_webhook(self._webhook(channel, failure or "delivered", data))

        is_refused = (
            (body.get("send_to_unsubscribed") is False and not self._takes_marketing(person))
            or person.lower() in self.suppressed
            or (person, channel, line or SENDER) in self._opt_outs
        )
        if not is_refused and not body.get("queue_draft"):
            self._schedule(delivery.at, go_out)
            self.catch_up()
        return answer({"delivery_id": id, "queued_at": int(now)} | ({"send_at": due} if due > now else {}))

    def _view(self, request: Request, id: str) -> Response:
        self._admit(request, "api")
        if message := self._messages.get(id, request.at):
            return answer({"message": message})
        raise Refusal(404, "Message not found")

    def _list(self, request: Request, person: str) -> Response:
        self._admit(request, "api")
        kind, since = request.query.get("id_type", "id"), request.number("start_ts", 0)
        found = [
            each
            for each in self._listed.newest_first(request.at, self.settings.list_lag)
            if str(each["customer_identifiers"].get(kind)) == person and each["created"] >= since
        ]
        end = (start := request.number("start", 0)) + request.number("limit", 50)
        return self._listing(request, {"messages": found[start:end], "next": str(end) * (end < len(found))})

    def _opt_out(self, request: Request, person: str) -> Response:
        self._admit(request, "api")
        for entry in children(request.json(), "optouts"):
            if (channel := text(entry, "channel") or "sms") not in ("sms", "whatsapp"):
                raise Refusal(400, "channel must be sms or whatsapp")
            change = self._opt_outs.add if entry.get("optout") else self._opt_outs.discard
            change((person, channel, text(entry, "from", required=True)))
        return Response(204, {}, b"")

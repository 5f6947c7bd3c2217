"""Messages to many people: broadcasts, which are triggered, and newsletters, which go once."""

import itertools
import re
from collections.abc import Mapping

from gateway.sandbox.customerio.workspace import MB, Workspace, check_size
from gateway.sandbox.memory import Recent
from gateway.sandbox.standin import Delivery, Handler
from gateway.sandbox.wire import Json, Refusal, Request, Response, answer, children, text

MAX_BROADCAST_RECIPIENTS = 10_000
LATEST_TRIGGER = 300  # seconds by which a broadcast's schedule may have passed


class Broadcasts(Workspace):
    def reset(self) -> None:
        super().reset()
        self._broadcasts: Recent[tuple[str, str], Json] = Recent(size=100_000)
        self._newsletters: Recent[str, Json] = Recent(size=100_000)
        self._broadcast_ids = itertools.count(1)
        self._newsletter_ids = itertools.count(1)

    def routes(self) -> Mapping[str, Handler]:
        routes: dict[str, Handler] = {
            "POST /v1/newsletters": self._create_newsletter,
            "GET /v1/newsletters/*": self._view_newsletter,
            "POST /v1/newsletters/*/send": self._send_newsletter,
            "POST /v1/newsletters/*/schedule": self._schedule_newsletter,
        }
        for path in ("/v1/campaigns/*/triggers", "/v1/api/campaigns/*/triggers"):
            routes[f"POST {path}"] = self._broadcast
            routes[f"GET {path}/*"] = self._broadcast_status
            routes[f"GET {path}/*/errors"] = self._broadcast_errors
            routes[f"POST {path}/*/cancel"] = self._cancel_broadcast
        return routes

    def _broadcast(self, request: Request, campaign: str) -> Response:
        self._admit(request, "broadcasts", 25 * MB)
        if not re.fullmatch(r"[0-9]{1,18}", campaign):
            raise Refusal(404, "Broadcast not found")
        body = request.json() if request.content else {}
        check_size(body.get("data"), 50_000, "data")
        named = [
            name
            for name in ("ids", "emails", "per_user_data", "data_file_url", "recipients")
            if body.get(name)
        ]
        if len(named) > 1:
            raise Refusal(422, f"Use one kind of audience, not {' and '.join(named)}")
        listed = body.get("ids") or body.get("emails")
        listed = listed or [each.get("id") or each.get("email") for each in children(body, "per_user_data")]
        if not isinstance(listed, list) or len(listed) > MAX_BROADCAST_RECIPIENTS:
            raise Refusal(422, f"A broadcast takes a list of at most {MAX_BROADCAST_RECIPIENTS} people")
        if (due := _time(body) or request.at) < request.at - LATEST_TRIGGER:
            raise Refusal(422, "scheduled_at is more than 5 minutes in the past")
        id = next(self._broadcast_ids)
        status = {"id": id, "campaign_id": int(campaign), "created_at": int(request.at), "processed": False}
        self._broadcasts.put((campaign, str(id)), status, request.at)

        def go_out() -> None:
            status["processed"] = "cancelled_at" not in status
            people = tuple(filter(self._takes_marketing, map(str, listed)))
            count, at = len(people) if listed else self.settings.audience, max(due, request.at)
            if count and status["processed"]:
                self._deliver(Delivery(at, str(id), "", "broadcast", people, count, "", body))

        self._schedule(due, go_out)
        self.catch_up()
        return answer({"id": id})

    def _trigger(self, request: Request, campaign: str, id: str) -> Json:
        self._admit(request, "api")
        if status := self._broadcasts.get((campaign, id), request.at):
            return status
        raise Refusal(404, "Trigger not found")

    def _broadcast_status(self, request: Request, campaign: str, id: str) -> Response:
        return answer(self._trigger(request, campaign, id))

    def _broadcast_errors(self, request: Request, campaign: str, id: str) -> Response:
        self._trigger(request, campaign, id)
        return answer({"errors": [], "next": ""})

    def _cancel_broadcast(self, request: Request, campaign: str, id: str) -> Response:
        if (status := self._trigger(request, campaign, id))["processed"]:
            raise Refusal(409, "The broadcast has already been sent")
        cancelled_at = status.setdefault("cancelled_at", int(request.at))
        trigger = {"id": int(id), "broadcast_id": int(campaign), "created_at": status["created_at"]}
        return answer({"trigger": trigger | {"cancelled_at": cancelled_at, "processed_at": 0}})

    def _create_newsletter(self, request: Request) -> Response:
        self._admit(request, "api")
        body = request.json()
        name, kind = text(body, "name", required=True), text(body, "type", required=True)
        if body.get("send_now") and body.get("scheduled_at"):
            raise Refusal(422, "You cannot set both send_now and scheduled_at")
        due = request.at if body.get("send_now") else _future(request, body)
        newsletter = {"id": next(self._newsletter_ids), "name": name, "type": kind, "sent_at": None}
        self._newsletters.put(str(newsletter["id"]), newsletter, request.at)
        return self._set_time(newsletter, due, body)

    def _newsletter(self, request: Request, id: str, *, unsent: bool = True) -> Json:
        self._admit(request, "api")
        if not (newsletter := self._newsletters.get(id, request.at)):
            raise Refusal(404, "Newsletter not found")
        if unsent and newsletter["sent_at"]:
            raise Refusal(400, "The newsletter has already been sent")
        return newsletter

    def _view_newsletter(self, request: Request, id: str) -> Response:
        return answer({"newsletter": self._newsletter(request, id, unsent=False)})

    def _send_newsletter(self, request: Request, id: str) -> Response:
        body = request.json() if request.content else {}
        return self._set_time(self._newsletter(request, id), request.at, body)

    def _schedule_newsletter(self, request: Request, id: str) -> Response:
        newsletter, body = self._newsletter(request, id), request.json()
        if "scheduled_at" not in body or (body["scheduled_at"] and not body.get("timezone")):
            raise Refusal(422, "scheduled_at is required, and with it timezone")
        if not (due := _future(request, body)) and not newsletter["scheduled_at"]:
            raise Refusal(400, "The newsletter is not currently scheduled")
        return self._set_time(newsletter, due, body)

    def _set_time(self, newsletter: Json, due: float, body: Json) -> Response:
        """A time of 0 makes it a draft."""
        newsletter |= {"scheduled_at": int(due), "send_state": "scheduled" if due else "drafted"}

        def go_out() -> None:
            if newsletter["scheduled_at"] == int(due) and not newsletter["sent_at"]:
                newsletter.update(sent_at=int(due), send_state="sent")
                id, count = str(newsletter["id"]), self.settings.audience
                self._deliver(Delivery(due, id, "", "newsletter", (), count, newsletter["name"], body))

        if due:
            self._schedule(due, go_out)
            self.catch_up()
        return answer({"newsletter": newsletter})


def _time(body: Json) -> int:
    if not isinstance(due := body.get("scheduled_at") or 0, int) or not 0 <= due < 2**31:
        raise Refusal(422, "scheduled_at must be a Unix time")
    return due


def _future(request: Request, body: Json) -> int:
    if 0 < (due := _time(body)) <= request.at:
        raise Refusal(422, "scheduled_at must be in the future")
    return due

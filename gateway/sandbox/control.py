"""The routes under /_sandbox/, for tests that run in another process."""

import dataclasses
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

import aiohttp
import orjson
from aiohttp import web

from gateway.sandbox.settings import Adjustable
from gateway.sandbox.standin import Exchange, StandIn
from gateway.sandbox.standins import StandIns
from gateway.sandbox.wire import Json, Refusal, Response, Webhook, text

CREDENTIALS = ("authorization", "sb-api-secret-key", "x-sb-api-secret-key")
SECRETS = ("api_key", "webhook_secret")
HIDDEN = "(hidden)"


class Control:
    def __init__(self, box: StandIns, post: Callable[[Webhook], Awaitable[Response]]) -> None:
        self._box = box
        self._deliver = post

    def routes(self) -> list[web.RouteDef]:
        actions: list[tuple[str, str, Callable[..., Any]]] = [
            ("GET", "", self._overview),
            ("POST", "reset", self._reset),
            ("GET", "{name}", self._summary),
            ("GET", "{name}/{record:deliveries|events|requests}", self._record),
            ("POST", "{name}/{part:settings|faults}", self._adjust),
            ("POST", "onesignal/dashboard-send", self._dashboard_send),
            ("POST", "onesignal/enable", self._enable),
            ("POST", "{name:sendblue|twilio}/inbound", self._inbound),
            ("POST", "sendblue/dashboard-send", self._dashboard_text),
            ("POST", "sendblue/block-line", self._block_line),
            ("POST", "customerio/report", self._report),
        ]
        return [web.route(method, f"/_sandbox/{path}", _as_json(action)) for method, path, action in actions]

    def _standin(self, name: str) -> StandIn[Any]:
        if name not in self._box.standins:
            raise Refusal(404, f"unknown stand-in; choose from {', '.join(self._box.standins)}")
        return self._box.standins[name]

    def _overview(self, fields: Json) -> Json:
        return {name: self._summary(fields, name) for name in self._box.standins}

    def _reset(self, fields: Json) -> Json:
        self._box.reset()
        return {}

    def _summary(self, fields: Json, name: str) -> Json:
        standin = self._standin(name)
        summary: Json = {
            "counters": standin.counters,
            "statuses": {str(status): count for status, count in standin.statuses.items()},
            "settings": _shown(standin.settings),
            "faults": _shown(standin.faults),
        }
        if name == "onesignal":
            summary["disabled_apps"] = [app.id for app in self._box.onesignal.apps.values() if app.disabled]
        return summary

    def _record(self, fields: Json, name: str, record: str) -> Json:
        last = fields.get("last", "1000")
        if not last.isdecimal():
            raise ValueError("last must be a whole number")
        entries = getattr(self._standin(name), record)
        entries = entries[max(0, len(entries) - int(last)) :]
        return {record: [_exchange(entry) for entry in entries] if record == "requests" else entries}

    def _adjust(self, fields: Json, name: str, part: str) -> Json:
        target = getattr(self._standin(name), part)
        target.update(**fields)
        return _shown(target)

    def _dashboard_send(self, fields: Json) -> Json:
        count = fields.get("count")
        if count is not None and (type(count) is not int or count < 1):
            raise ValueError("count must be a whole number from 1")
        return {"id": self._box.onesignal.dashboard_send(text(fields, "app_id", required=True), count)}

    def _dashboard_text(self, fields: Json) -> Json:
        self._box.sendblue.dashboard_send(text(fields, "contact", required=True), text(fields, "line"))
        return {}

    async def _block_line(self, fields: Json) -> Json:
        return await self._post(self._box.sendblue.block_line(text(fields, "line", required=True)))

    def _enable(self, fields: Json) -> Json:
        self._box.onesignal.app(text(fields, "app_id", required=True)).enable()
        return {}

    async def _inbound(self, fields: Json, name: str) -> Json:
        contact, line = text(fields, "contact", required=True), text(fields, "line")
        content = text(fields, "content") or "Hi"
        if name == "twilio":
            return await self._post(self._box.twilio.receive(contact, line, content, text(fields, "service")))
        return await self._post(self._box.sendblue.receive(contact, line, content, text(fields, "group_id")))

    async def _report(self, fields: Json) -> Json:
        person, metric = text(fields, "person", required=True), text(fields, "metric") or "unsubscribed"
        return await self._post(
            self._box.customerio.report(person, metric, text(fields, "object_type") or "customer")
        )

    async def _post(self, webhook: Webhook) -> Json:
        if not webhook.url:
            return {"posted": False}
        reply = await self._deliver(webhook)
        return {"posted": True, "status": reply.status, "body": reply.body.decode(errors="replace")}


def _as_json(action: Callable[..., Any]) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handler(request: web.Request) -> web.Response:
        try:
            fields = (
                dict(request.query)
                if request.method == "GET"
                else orjson.loads(await request.read() or b"{}")
            )
            if not isinstance(fields, dict):
                raise ValueError("the body must be a JSON object")
            result = action(fields, **request.match_info)
            status, result = 200, await result if inspect.isawaitable(result) else result
        except Refusal as refusal:
            status, result = refusal.status, {"error": refusal.message}
        except ValueError as error:
            status, result = 400, {"error": str(error)}
        except (aiohttp.ClientError, TimeoutError) as error:
            status, result = 502, {"error": f"the webhook was not delivered: {type(error).__name__}"}
        return web.Response(status=status, body=orjson.dumps(result), content_type="application/json")

    return handler


def _shown(settings: Adjustable) -> Json:
    assert dataclasses.is_dataclass(settings)
    values = {
        field.name: getattr(settings, field.name) for field in dataclasses.fields(settings) if field.init
    }
    return values | {name: HIDDEN for name in SECRETS if values.get(name)}


def _exchange(exchange: Exchange) -> Json:
    return {
        "at": exchange.at,
        "method": exchange.method,
        "target": _printable(exchange.target),
        "headers": [
            (str(name), HIDDEN if name.lower() in CREDENTIALS else _printable(value))
            for name, value in exchange.headers.items()
        ],
        "body": exchange.body.decode(errors="replace"),
        "status": exchange.status,
        "fault": exchange.fault,
    }


def _printable(value: str) -> str:
    return value.encode(errors="replace").decode()

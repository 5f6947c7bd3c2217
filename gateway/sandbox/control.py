"""The routes under /_sandbox/, for tests that run in another process."""

import dataclasses
import inspect
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import aiohttp
import orjson
from aiohttp import web

from gateway.sandbox.onesignal import OneSignal
from gateway.sandbox.settings import Adjustable
from gateway.sandbox.standin import Exchange, StandIn
from gateway.sandbox.wire import Json, Refusal, Response, Webhook, text

CREDENTIALS = ("authorization", "sb-api-secret-key", "x-sb-api-secret-key")
SECRETS = ("api_key", "auth_token", "webhook_secret")
HIDDEN = "(hidden)"


class Control:
    def __init__(
        self, standins: Mapping[str, StandIn[Any]], post: Callable[[Webhook], Awaitable[Response]]
    ) -> None:
        self._standins = standins
        self._post = post

    def routes(self) -> list[web.RouteDef]:
        actions = [
            ("GET", "", self._overview),
            ("POST", "reset", self._reset),
            ("GET", "{name}", self._summary),
            ("GET", "{name}/{record:deliveries|events|requests}", self._record),
            ("POST", "{name}/{part:settings|faults}", self._adjust),
            ("POST", "{name:onesignal}/dashboard-send", self._dashboard_send),
            ("POST", "{name:onesignal}/enable", self._enable),
        ]
        return [web.route(method, f"/_sandbox/{path}", _as_json(action)) for method, path, action in actions]

    def _standin(self, name: str) -> StandIn[Any]:
        if name not in self._standins:
            raise Refusal(404, f"unknown stand-in; choose from {', '.join(self._standins)}")
        return self._standins[name]

    def _onesignal(self, name: str) -> OneSignal:
        standin = self._standin(name)
        assert isinstance(standin, OneSignal)
        return standin

    def _overview(self, fields: Json) -> Json:
        return {name: self._summary(fields, name) for name in self._standins}

    def _reset(self, fields: Json) -> Json:
        for standin in self._standins.values():
            standin.reset()
            standin.faults.clear()
        return {}

    def _summary(self, fields: Json, name: str) -> Json:
        standin = self._standin(name)
        summary = {
            "counters": standin.counters,
            "statuses": {str(status): count for status, count in standin.statuses.items()},
            "settings": _shown(standin.settings),
            "faults": _shown(standin.faults),
        }
        if isinstance(standin, OneSignal):
            summary["disabled_apps"] = [app.id for app in standin.apps.values() if app.disabled]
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

    def _dashboard_send(self, fields: Json, name: str) -> Json:
        count = fields.get("count")
        if count is not None and (type(count) is not int or count < 1):
            raise ValueError("count must be a whole number from 1")
        return {"id": self._onesignal(name).dashboard_send(text(fields, "app_id", required=True), count)}

    def _enable(self, fields: Json, name: str) -> Json:
        self._onesignal(name).app(text(fields, "app_id", required=True)).enable()
        return {}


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

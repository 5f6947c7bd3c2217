"""A small mock of the eight described providers. Its answers follow their docs, and not their descriptions."""

import json
from dataclasses import dataclass
from itertools import count

import pytest
from aiohttp import web

from gateway.providers import DESCRIBED

BOT = "7012345678:AAHdqTcvCH1vGWJxfSeofSAs0K5PALDsaw"
PHONE_ID = "106540352242922"


@dataclass
class Arrival:
    provider: str
    method: str
    path: str
    query: dict
    headers: dict
    body: bytes

    def json(self):
        return json.loads(self.body)


class Providers:
    def __init__(self):
        self.arrivals = []
        self.script = []  # (status, JSON) for the next requests
        self._ids = count(1)

    def upstreams(self, *names, **settings):
        """The `upstreams` of a policy file. `settings` are more keys for one, in YAML's flow style."""
        lines = (
            f'  {name}: {{provider: {name}, url: "{self.url}/{name}", {settings.get(name, "")}}}\n'
            for name in names or DESCRIBED
        )
        return "upstreams:\n" + "".join(lines)

    async def handle(self, request):
        provider, path = request.match_info["provider"], "/" + request.match_info["path"]
        arrival = Arrival(
            provider, request.method, path, request.query, request.headers, await request.read()
        )
        self.arrivals.append(arrival)
        if self.script:
            status, document = self.script.pop(0)
            return web.json_response(document, status=status)
        answer = getattr(self, f"_{provider}")(arrival)
        return answer if isinstance(answer, web.Response) else web.json_response(answer)

    def _id(self):
        return f"real-{next(self._ids)}"

    def _resend(self, arrival):
        if arrival.path.endswith("batch"):
            return {"data": [{"id": self._id()} for _ in arrival.json()]}
        return {"id": self._id()}

    def _sendgrid(self, arrival):
        return web.Response(status=202, headers={"X-Message-Id": self._id()})

    def _postmark(self, arrival):
        def result(email):
            sent = {"To": email["To"], "SubmittedAt": "2026-01-05T12:00:00.1234567-05:00"}
            return sent | {"MessageID": self._id(), "ErrorCode": 0, "Message": "OK"}

        body = arrival.json()
        return list(map(result, body)) if isinstance(body, list) else result(body)

    def _mailgun(self, arrival):
        return {"id": f"<{self._id()}>", "message": "Queued. Thank you."}

    def _expo(self, arrival):
        body = arrival.json()
        if isinstance(body, dict) and isinstance(body["to"], str):
            return {"data": {"status": "ok", "id": self._id()}}
        named = [each["to"] for each in (body if isinstance(body, list) else [body])]
        tokens = [token for to in named for token in (to if isinstance(to, list) else [to])]
        return {"data": [{"status": "ok", "id": self._id()} for _ in tokens]}

    def _slack(self, arrival):
        if arrival.path.startswith("/services"):
            return web.Response(text="ok")
        return {"ok": True, "channel": "C1", "ts": f"1767632400.{next(self._ids):06}"}

    def _telegram(self, arrival):
        chat = {"id": 1, "type": "private"}
        return {"ok": True, "result": {"message_id": next(self._ids), "date": 1767632400, "chat": chat}}

    def _whatsapp(self, arrival):
        if "to" not in (body := arrival.json()):
            return {"success": True}
        contacts = [{"input": body["to"], "wa_id": body["to"].lstrip("+")}]
        return {"messaging_product": "whatsapp", "contacts": contacts, "messages": [{"id": self._id()}]}


@pytest.fixture
async def providers(aiohttp_server):
    mock, app = Providers(), web.Application()
    app.router.add_route("*", "/{provider}/{path:.*}", mock.handle)
    mock.url = f"http://127.0.0.1:{(await aiohttp_server(app, host='127.0.0.1')).port}"
    return mock

"""The official SDKs accept the answers that the gateway makes itself."""

from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import customerio
import onesignal
import pytest
import sendblue_api
from onesignal.api.default_api import DefaultApi
from onesignal.model.notification import Notification
from twilio.base.exceptions import TwilioRestException
from twilio.rest import Client

from gateway.providers import adapter_for
from gateway.providers.base import Settings, Unsent
from gateway.wire import Headers, Request
from tests.providers.samples import ACCOUNT, APP, CONTACT, KEY, LINE, NOW


class Handler(BaseHTTPRequestHandler):
    """Keeps every send as the outbox would, or refuses it for an hour."""

    def answer(self):
        adapter = self.server.adapter
        path, _, query = self.path.partition("?")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        call = adapter.read(Request(self.command, path, query, Headers(self.headers.items()), body))
        self.server.calls.append(call)
        if self.server.refusing:
            response = adapter.error(429, "over the cap", 3600)
        elif call.reference:
            status = "cancelled" if call.operation == "cancel" else "deferred"
            response = adapter.viewed(call, Unsent(call.reference, status, NOW, [CONTACT], LINE))
        else:
            response = adapter.accepted(call, adapter.public_id(call, KEY), NOW)
        self.send_response_only(response.status)
        for name, value in [*response.headers.items(), ("Content-Length", len(response.body))]:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(response.body)

    do_GET = do_POST = do_DELETE = answer


@pytest.fixture
def serve(monkeypatch):
    for name in ("TWILIO_REGION", "TWILIO_EDGE"):  # either would rewrite the host
        monkeypatch.delenv(name, raising=False)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.calls, server.refusing = [], False
        Thread(target=server.serve_forever, args=(0.01,)).start()

        def start(provider):
            server.adapter = adapter_for(provider)(Settings())
            return server, f"http://127.0.0.1:{server.server_port}"

        yield start
        server.shutdown()


def test_onesignals_sdk_sends_views_cancels_and_is_refused(serve):
    server, url = serve("onesignal")
    api = DefaultApi(onesignal.ApiClient(onesignal.Configuration(host=url, rest_api_key="k")))
    message = Notification(app_id=APP, include_subscription_ids=[KEY])
    assert api.create_notification(message).id == KEY
    assert api.get_notification(APP, KEY).remaining == 1
    assert api.cancel_notification(APP, KEY).success
    server.refusing = True
    with pytest.raises(onesignal.ApiException, match="over the cap"):
        api.create_notification(message)


def test_sendblues_sdk_sends_views_and_does_not_retry_a_long_refusal(serve):
    server, url = serve("sendblue")
    with sendblue_api.SendblueAPI(api_key="k", api_secret="s", base_url=url) as client:
        assert client.messages.send(number=CONTACT, from_number=LINE, content="hi").message_handle == KEY
        assert client.messages.get_status(handle=KEY).status == "QUEUED"
        assert client.messages.retrieve(KEY).data.number == CONTACT
        server.refusing = True
        with pytest.raises(sendblue_api.RateLimitError, match="over the cap"):
            client.messages.send(number=CONTACT, from_number=LINE, content="hi")
    assert len(server.calls) == 4


def test_customerios_sdk_sends_and_is_refused(serve):
    server, url = serve("customerio")
    message = customerio.SendEmailRequest(transactional_message_id=3, to="a@b.example", identifiers={"id": 7})
    with customerio.APIClient("k", url=url) as client:
        assert client.send_email(message) == {"delivery_id": KEY, "queued_at": NOW // 1000}
        server.refusing = True
        with pytest.raises(customerio.CustomerIOException, match="over the cap"):
            client.send_email(message)


def test_twilios_sdk_sends_views_cancels_and_is_refused(serve):
    server, url = serve("twilio")
    client = Client(ACCOUNT, "token")
    client.api.base_url = url
    message = client.messages.create(to=CONTACT, from_=LINE, body="hi")
    assert (message.status, message.date_created.timestamp()) == ("queued", NOW / 1000)
    assert message.fetch().sid == message.sid
    assert message.update(status="canceled").status == "canceled"
    assert message.delete()
    server.refusing = True
    with pytest.raises(TwilioRestException, match="over the cap") as refusal:
        client.messages.create(to=CONTACT, from_=LINE, body="hi")
    assert refusal.value.code == 20429

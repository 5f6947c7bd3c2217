"""The route table and the fields that are read, held to the installed official SDK."""

import re
from pathlib import Path

import pytest
import sendblue_api

from gateway.providers.base import Settings
from gateway.providers.sendblue import Sendblue
from tests.providers.samples import CONTACT, LINE, form_request, request

adapter = Sendblue(Settings())
SDK = Path(sendblue_api.__file__).parent
OTHER = "+14155550999"


def sdk_writes():
    source = "".join(path.read_text() for path in (SDK / "resources").rglob("*.py"))
    calls = re.findall(r'self\._(post|put|patch|delete)\(\s*(?:path_template\(\s*)?"([^"]+)"', source)
    assert len(calls) == len(re.findall(r"self\._(?:post|put|patch|delete)\(", source)) > 50
    return {(method.upper(), path) for method, path in calls}


def test_every_write_of_the_sdk_is_classed():
    body = {"number": CONTACT, "numbers": [CONTACT], "opt_out": True}
    calls = {path: adapter.read(request(path, body, method)) for method, path in sorted(sdk_writes())}
    assert [
        write for write in sdk_writes() if adapter.read(request(write[1], body, write[0])).is_unknown
    ] == []
    assert {path for path, call in calls.items() if call.operation == "send"} == {
        "/api/send-message",
        "/api/send-group-message",
        "/api/send-carousel",
        "/api/request-location",
        "/api/messages/{message_handle}/update-app-card",
        "/api/v2/contacts/verify",
    }


def test_the_sdks_sends_have_no_field_for_who_or_when_that_is_not_read():
    read = {"number", "numbers", "group_id", "from_number", "reply_to", "idempotency_key"}
    content = {
        "content",
        "media_url",
        "media_urls",
        "app_card",
        "layout",
        "url",
        "fallback_text",
        "interactive",
    }
    settings = {"send_style", "status_callback", "seat_id", "metadata", "pre_reply_override"}
    types = sendblue_api.types
    sends = (
        types.MessageSendParams,
        types.GroupSendMessageParams,
        types.SendCarouselSendParams,
        types.RequestLocationCreateParams,
        types.MessageUpdateAppCardParams,
        types.ContactVerifyParams,
    )
    assert {name for each in sends for name in each.__annotations__} == read | content | settings


def test_a_write_in_no_table_is_unknown():
    assert adapter.read(request("/api/v2/broadcasts", {})).is_unknown


def test_a_path_in_the_url_hides_no_route():
    call = Sendblue(Settings(url_path="/api")).read(request("/send-message", {"number": CONTACT}))
    assert (call.operation, call.recipients) == ("send", [CONTACT])


def test_a_facetime_call_is_a_send_that_cannot_wait():
    call = adapter.read(request("/facetime/start-call", {"phoneNumber": CONTACT, "fromNumber": LINE}))
    assert (call.operation, call.recipients, call.line, call.lifetime) == ("send", [CONTACT], LINE, 0)


@pytest.mark.parametrize(
    "sent",
    [
        request("/api/send-message", {"number": CONTACT, "reply_to": {"message_handle": "ours"}}),
        form_request("/api/send-message", {"number": CONTACT, "reply_to[message_handle]": "ours"}),
        request("/api/send-group-message", {"group_id": "g", "reply_to": {"message_handle": "ours"}}),
        request("/api/send-carousel", {"number": CONTACT, "reply_to": {"message_handle": "ours"}}),
        request("/api/send-reaction", {"message_handle": "ours"}),
        form_request("/api/send-reaction", {"message_handle": "ours"}),
        request("/api/messages/ours/update-app-card", {}),
        request("/api/message/ours", b"", "DELETE"),
        request("/api/message/ours", b"", "GET"),
        request("/api/v2/messages/ours", b"", "GET"),
        request("/api/status?handle=ours", b"", "GET"),
    ],
)
def test_a_handle_is_replaced_wherever_it_is_given(sent):
    call = adapter.read(sent)
    mapped = adapter.read(adapter.with_reference(call, "theirs"))
    assert (call.reference, mapped.reference, mapped.recipients) == ("ours", "theirs", call.recipients)


@pytest.mark.parametrize(
    ("sent", "count"),
    [
        (request("/api/send-group-message", {"numbers": [f"+141555501{n:02}" for n in range(30)]}), 30),
        (request("/api/send-group-message", {"numbers": f"{CONTACT}, {OTHER}"}), 2),
        (request("/api/send-group-message", {"numbers": [CONTACT, "", None]}), 1),
        (form_request("/api/send-group-message", {"numbers": f'["{CONTACT}","{OTHER}"]'}), 2),
        (request(f"/api/send-typing-indicator?number={CONTACT}", {"number": CONTACT}), 1),
        (request(f"/api/send-typing-indicator?number={CONTACT}", b""), 1),
        (request("/api/mark-read", {"group_id": "g"}), 0),
        (request(f"/api/evaluate-service?number={CONTACT}&number={OTHER}", b"", "GET"), 2),
    ],
)
def test_what_sendblue_may_take_is_counted_rather_than_refused(sent, count):
    recipients = adapter.read(sent).recipients
    assert len(recipients) == count
    assert all(re.fullmatch(r"\+1\d{10}", each) for each in recipients)

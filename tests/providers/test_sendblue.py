import hmac

import pytest

from gateway.providers.base import Outcome, Settings
from gateway.providers.facts import Consent, Contacted, GroupSeen, Replied
from gateway.providers.sendblue import Sendblue
from gateway.wire import Unreadable, json_response
from tests.providers.samples import CONTACT, LINE, NOW, form_request, request

adapter = Sendblue(Settings())
SEND = adapter.read(request("/api/send-message", {"number": CONTACT, "from_number": LINE}))
INBOUND = {
    "message_handle": "h",
    "is_outbound": False,
    "status": "RECEIVED",
    "from_number": CONTACT,
    "sendblue_number": LINE,
    "date_sent": "1970-01-01T00:00:05.000Z",
}


def webhook(**fields):
    return adapter.read_webhook(request("/", INBOUND | fields))


@pytest.mark.parametrize("build", [request, form_request])
@pytest.mark.parametrize("number", ["+1 (415) 555-0123", "14155550123", "415.555.0123"])
def test_a_pool_can_give_a_send_its_line(build, number):
    call = adapter.read(build("/api/send-message", {"number": number, "from_number": ""}))
    assert (call.recipients, call.line, call.takes_line) == ([CONTACT], "", True)
    assert adapter.read(adapter.with_line(call, LINE)).line == LINE


@pytest.mark.parametrize(
    ("body", "recipients", "group"),
    [({"numbers": [CONTACT, LINE]}, [CONTACT, LINE], "new"), ({"group_id": "g"}, ["group:g"], "existing")],
)
def test_a_group_is_new_or_existing_and_never_trimmed(body, recipients, group):
    call = adapter.read(request("/api/send-group-message", body))
    assert (call.recipients, call.fields["group"], call.trimmable) == (recipients, group, False)


def test_a_group_that_was_just_created_is_a_known_conversation():
    call = adapter.read(request("/api/send-group-message", {"numbers": [CONTACT]}))
    reply = adapter.judge(call, json_response(200, {"group_id": "g", "from_number": LINE}))
    assert reply.line == LINE
    assert reply.facts == [Contacted("group:g", LINE), GroupSeen("group:g", (CONTACT,), complete=True)]


@pytest.mark.parametrize(
    "body", [{}, {"number": [CONTACT]}, {"number": "1,2"}, {"number": "1", "Number": "2"}]
)
def test_a_send_needs_exactly_one_number(body):
    with pytest.raises(Unreadable, match="number"):
        adapter.read(request("/api/send-message", body))


def test_the_sdks_retry_marker_is_seen():
    sends = [request("/api/send-message", SEND.body, headers={"x-stainless-retry-count": n}) for n in "01"]
    assert [adapter.read(each).is_retry for each in sends] == [False, True]


@pytest.mark.parametrize("status", [400, 429])
@pytest.mark.parametrize("period", ["hourly", "daily"])
def test_a_new_contact_limit_is_named_and_not_retried(status, period):
    answer = {"error_code": 429, "error_key": f"LINE_{period.upper()}_LIMIT_REACHED"}
    reply = adapter.judge(SEND, json_response(status, answer))
    assert (reply.outcome, reply.retriable, reply.limited) == (Outcome.NOT_SENT, False, True)
    assert reply.policy == f"new-contacts-{period}"


@pytest.mark.parametrize(
    ("status", "answer", "outcome"),
    [
        (202, {"status": "QUEUED", "error_code": 0}, Outcome.SENT),
        (200, {"status": "ERROR"}, Outcome.NOT_SENT),
        (200, {"error_code": "SMS_LIMIT_REACHED"}, Outcome.NOT_SENT),
        (200, {"status": "ERROR", "error_code": 10002}, Outcome.UNKNOWN),
        (500, {"status": "ERROR", "error_code": 5003}, Outcome.UNKNOWN),
    ],
)
def test_a_success_status_can_carry_a_failure(status, answer, outcome):
    assert adapter.judge(SEND, json_response(status, answer)).outcome is outcome


@pytest.mark.parametrize(
    "answer",
    [{"error_key": "PRE_REPLY_LIMIT_REACHED", "error_code": 429}, {"error_code": "SMS_LIMIT_REACHED"}],
)
def test_a_rule_about_one_contact_is_final_and_holds_nobody_else(answer):
    reply = adapter.judge(SEND, json_response(429, answer))
    assert (reply.outcome, reply.retriable, reply.limited) == (Outcome.NOT_SENT, False, False)


@pytest.mark.parametrize(
    ("answer", "opted_out"), [({"opted_out": False}, False), ({"opted_out": True}, True), ({}, True)]
)
def test_an_unclear_opt_out_call_is_settled_by_its_answer(answer, opted_out):
    call = adapter.read(request("/api/v2/contacts/opt-out", {"number": CONTACT, "opted_out": 0}))
    assert adapter.judge(call, json_response(200, answer)).facts == [Consent(CONTACT, opted_out)]


def test_an_answer_can_report_an_opt_out():
    assert adapter.judge(SEND, json_response(400, {"error_key": "OPTED_OUT"})).facts == [
        Consent(CONTACT, True)
    ]


@pytest.mark.parametrize(
    ("sent", "opted_out"),
    [
        (request("/api/v2/contacts/opt-out", {"number": CONTACT}), True),
        (request("/api/v2/contacts/opt-out", {"number": CONTACT, "opted_out": False}), False),
        (request("/api/v2/contacts/%2B14155550123", {"optOut": True}, "PUT"), True),
    ],
)
def test_an_opt_out_call_counts_only_if_it_succeeds(sent, opted_out):
    call = adapter.read(sent)
    assert adapter.judge(call, json_response(200, {"status": "OK"})).facts == [Consent(CONTACT, opted_out)]
    assert not adapter.judge(call, json_response(401, {})).facts


@pytest.mark.parametrize(
    ("content", "consent"),
    [
        ("please stop by", []),
        (" Opt out. ", [Consent(CONTACT, True, 5000, lines=(LINE,))]),
        ("START", [Consent(CONTACT, False, 5000, lines=(LINE,))]),
    ],
)
def test_an_inbound_message_is_a_reply_and_may_be_a_keyword(content, consent):
    assert webhook(content=content).facts == [Replied(CONTACT, LINE, 5000), *consent]


def test_a_stop_said_in_a_group_is_only_a_reply():
    facts = webhook(content="stop", group_id="g").facts
    assert facts == [
        Replied(CONTACT, LINE, 5000),
        Replied("group:g", LINE, 5000),
        GroupSeen("group:g", (CONTACT,)),
    ]


def test_the_text_of_a_card_is_no_keyword():
    assert webhook(content="Cancel", app_card={"revision": 2}).facts == [Replied(CONTACT, LINE, 5000)]


@pytest.mark.parametrize(("is_outbound", "complete"), [(False, True), (True, False)])
def test_a_webhook_lists_a_groups_members_and_only_a_reply_lists_them_all(is_outbound, complete):
    sender = LINE if is_outbound else CONTACT
    event = webhook(
        is_outbound=is_outbound,
        from_number=sender,
        group_id="g",
        participants=[CONTACT, LINE, "Bo@icloud.com"],
    )
    assert event.facts[-1] == GroupSeen("group:g", (CONTACT, "bo@icloud.com"), complete)


def test_status_updates_are_distinct_events_and_no_reply():
    sent, delivered = (webhook(is_outbound=True, status=status) for status in ("SENT", "DELIVERED"))
    assert sent.id != delivered.id
    assert not sent.facts


def signed(secret, at):
    digest = hmac.new(secret, f"{at // 1000}.{{}}".encode(), "sha256").hexdigest()
    return {"X-Sendblue-Signature": f"t={at // 1000},v1={digest}"}


@pytest.mark.parametrize(
    ("headers", "verdict"),
    [
        ({"sb-signing-secret": "s"}, True),
        ({"sb-signing-secret": ""}, False),
        (signed(b"s", NOW), True),
        (signed(b"s", NOW - 301_000), False),
        (signed(b"other", NOW) | {"sb-signing-secret": "s"}, False),
    ],
)
def test_a_bad_signature_never_falls_back_to_the_plain_secret(headers, verdict):
    assert adapter.authenticate(request("/", {}, headers=headers), "s", "", NOW) is verdict

import pytest
from twilio.request_validator import RequestValidator

from gateway.providers.base import Outcome, Settings, Unsent
from gateway.providers.facts import Consent, Replied
from gateway.providers.twilio import Twilio
from gateway.wire import json_response
from tests.providers.samples import ACCOUNT, CONTACT, LINE, MESSAGES, NOW, form_request, request

adapter = Twilio(Settings())
SERVICE = "MG" + "0f" * 16
URL = "https://gate.example/_sendgate/webhooks/sms?a=1"
INBOUND = {"MessageSid": "SM1", "AccountSid": ACCOUNT, "From": CONTACT, "To": LINE, "Body": "é +&="}


def send(**fields):
    return adapter.read(form_request(MESSAGES, {"To": CONTACT} | fields))


def webhook(**fields):
    return adapter.read_webhook(form_request("/", INBOUND | fields))


@pytest.mark.parametrize(
    ("text", "segments"),
    [
        ("a" * 160, 1),
        ("a" * 161, 2),
        ("é" * 306, 2),
        ("€" * 81, 2),
        ("a" * 152 + "€" + "a" * 152, 3),
        ("я" * 70, 1),
        ("я" * 71, 2),
        ("😀" * 36, 2),
        ("я" * 1600, 24),
    ],
    ids=range(9),
)
def test_an_sms_weighs_its_segments(text, segments):
    assert send(Body=text).weight == segments


def test_whatsapp_is_the_same_person_on_another_channel():
    call = send(To=f"whatsapp:{CONTACT}", From=f"whatsapp:{LINE}", Body="a" * 500)
    assert (call.recipients, call.line, call.channel, call.weight) == ([CONTACT], LINE, "whatsapp", 1)


def test_a_reply_reaches_the_line_of_a_send_by_number_or_by_service():
    lines = {send(MessagingServiceSid=SERVICE).line, send(MessagingServiceSid=SERVICE, From=LINE).line}
    assert (
        {fact.line for fact in webhook(MessagingServiceSid=SERVICE).facts} == lines == {SERVICE.lower(), LINE}
    )
    assert not send(MessagingServiceSid=SERVICE).takes_line


def test_an_opt_out_is_learnt_from_an_answer_or_a_status_callback():
    reply = adapter.judge(send(), json_response(400, {"code": 21610}))
    assert (reply.outcome, reply.facts) == (Outcome.NOT_SENT, [Consent(CONTACT, True)])
    assert webhook(MessageStatus="failed", ErrorCode="21610", To=CONTACT).facts == [Consent(CONTACT, True)]


@pytest.mark.parametrize(
    ("fields", "consent"),
    [
        ({"Body": "Stop"}, [True]),
        ({"Body": "YES"}, [False]),
        ({"Body": "arrêt", "OptOutType": "STOP"}, [True]),
        ({"Body": "stop", "OptOutType": "HELP"}, []),
    ],
)
def test_twilios_own_verdict_outranks_keywords(fields, consent):
    event = webhook(**fields)
    assert event.facts == [
        Replied(CONTACT, LINE, channel="sms"),
        *(Consent(CONTACT, each) for each in consent),
    ]
    assert event.account == send().account


def test_status_callbacks_are_distinct_events_and_no_reply():
    sent, delivered = (webhook(MessageStatus=status) for status in ("sent", "delivered"))
    assert sent.id != delivered.id
    assert not sent.facts


@pytest.mark.parametrize(("status", "answer"), [("cancelled", 200), ("sending", 400)])
def test_a_cancel_succeeds_only_if_the_message_was_stopped(status, answer):
    path = MESSAGES.replace(".json", "/SM1.json")
    call = adapter.read(form_request(path, {"Status": "canceled"}))
    assert adapter.viewed(call, Unsent(call.reference, status, NOW, [CONTACT], LINE)).status == answer
    assert adapter.read(form_request(path, {"Body": ""})).operation == "other"


@pytest.mark.parametrize("algorithm", ["HMAC_SHA1", "HMAC_SHA256"])
@pytest.mark.parametrize(
    ("token", "url", "fields", "verdict"),
    [
        ("s", URL, INBOUND, True),
        ("s", URL.replace(".example", ".example:443"), INBOUND, True),
        ("other", URL, INBOUND, False),
        ("s", URL + "0", INBOUND, False),
        ("s", URL, INBOUND | {"Body": "stop"}, False),
    ],
)
def test_the_signature_check_agrees_with_twilios_validator(algorithm, token, url, fields, verdict):
    signature = RequestValidator(token).compute_signature(url, fields, algorithm)
    headers = {
        "X-Twilio-Signature": signature,
        "X-Twilio-Webhooks-Signature-Settings": f"key=k,algorithm={algorithm}",
    }
    assert adapter.authenticate(form_request("/", INBOUND, headers), "s", URL, NOW) is verdict
    assert RequestValidator("s").validate(URL, INBOUND, signature, algorithm) is verdict


def test_a_json_body_is_trusted_only_through_its_hash_in_the_url():
    validator = RequestValidator("s")

    def verdict(url, body):
        headers = {"X-Twilio-Signature": validator.compute_signature(url, {})}
        return adapter.authenticate(request("/", body, headers=headers), "s", url, NOW)

    hashed = f"{URL}&bodySHA256={validator.compute_hash('{}')}"
    assert [verdict(hashed, b"{}"), verdict(hashed, b"[]"), verdict(URL, b"{}")] == [True, False, False]

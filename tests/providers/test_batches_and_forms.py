"""Described requests that are not one JSON object: what is read from them, and what an edit leaves as it was."""

import json
from email import message_from_bytes
from email.policy import HTTP

import pytest
from hypothesis import given
from hypothesis import strategies as st
from urllib3 import encode_multipart_formdata

from gateway.clock import DAY, HOUR, MINUTE
from gateway.config import ConfigError
from gateway.providers.base import Outcome, Unsent
from gateway.providers.content import spelled
from gateway.providers.generic import Generic
from gateway.providers.moments import span_ahead
from gateway.wire import Unreadable, json_response
from tests.providers.samples import KEY, LINE, NOW, described, request, shipped

A, B, C = "a@x.example", "b@x.example", "c@x.example"
MAILGUN, EXPO = "/v3/shop.example/messages", "/--/api/v2/push/send"


def adapter(provider):
    return Generic(shipped(provider))


def multipart(path, fields, boundary="b0undary"):
    body, content_type = encode_multipart_formdata(fields, boundary)
    return request(path, body, headers={"Content-Type": content_type})


def trimmed(api, sent, keep):
    call = api.read(sent)
    assert call.trimmable
    return api.with_recipients(call, keep, keep_key=True).body


@pytest.mark.parametrize(
    ("keep", "expected"),
    [
        ([A], b'[\n {"to": "a@x.example", "n": 1.10}\n]'),
        ([C], b'[\n {"to" : [ "c@x.example" ],"text":"\\u00e9"}\n]'),
        (
            [A, B],
            b'[\n {"to": "a@x.example", "n": 1.10} ,\n {"to" : [ "B <b@x.example>" ],"text":"\\u00e9"}\n]',
        ),
    ],
)
def test_an_array_is_trimmed_by_item_and_within_one_and_keeps_its_other_bytes(keep, expected):
    body = b'[\n {"to": "a@x.example", "n": 1.10} ,\n'
    body += b' {"to" : [ "B <b@x.example>",  "c@x.example" ],"text":"\\u00e9"}\n]'
    assert trimmed(adapter("resend"), request("/emails/batch", body), keep) == expected


@given(
    st.lists(st.lists(st.sampled_from([A, B, C]), min_size=1, max_size=3), min_size=1, max_size=4), st.data()
)
def test_nested_recipients_are_trimmed_and_an_emptied_item_goes(groups, data):
    def body(groups, indent):
        listed = [{"to": [{"email": each, "name": "]}, "} for each in group]} for group in groups if group]
        return json.dumps({"subject": "Hi", "personalizations": listed, "n": 1}, indent=indent).encode()

    keep, indent = (
        data.draw(st.sets(st.sampled_from(groups[0]), min_size=1)),
        data.draw(st.sampled_from([None, 2])),
    )
    left = [[each for each in group if each in keep] for group in groups]
    assert trimmed(adapter("sendgrid"), request("/v3/mail/send", body(groups, indent)), keep) == body(
        left, indent
    )


@pytest.mark.parametrize("item", [{"to": B, "cc": C}, {"to": f"{B}, {C}"}, {"subject": "to nobody"}, 7])
def test_a_batch_with_an_item_that_cannot_be_split_is_not_trimmed(item):
    assert not adapter("resend").read(request("/emails/batch", [{"to": A}, item])).trimmable


@pytest.mark.parametrize(
    "body",
    [b'[{"to": "a@x.example", "TO": "b@x.example"}]', b'[{"to": "a@x.example", "to": "b@x.example"}]', b"[]"],
)
def test_a_batch_that_cannot_be_counted_is_refused(body):
    with pytest.raises(Unreadable):
        adapter("resend").read(request("/emails/batch", body))


def test_a_batch_has_at_most_ten_thousand_items():
    with pytest.raises(Unreadable, match="at most 10000 messages"):
        adapter("resend").read(request("/emails/batch", [{"to": A}, *[{}] * 10_000]))


def test_a_route_without_a_batch_still_refuses_an_array():
    with pytest.raises(Unreadable, match="must be a JSON object"):
        adapter("resend").read(request("/emails", [{"to": A}]))


def test_a_batch_has_the_fields_and_the_content_that_its_items_agree_on():
    api = adapter("postmark")

    def read(path, body):
        call = api.read(request(path, body))
        return call.campaign, spelled(api.content(call))

    one = {"To": A, "Tag": "sale", "TextBody": "Hi"}
    assert read("/email/batch", [one, one | {"To": B}]) == read("/email", one) == ("sale", '["Hi"]')
    assert read("/email/batch", [one, one | {"Tag": "news", "TextBody": "Bye"}]) == ("", '["Hi", "Bye"]')


@pytest.mark.parametrize(
    ("provider", "path", "body", "taken", "refused", "wrap"),
    [
        (
            "postmark",
            "/email/batch",
            [{"To": A}],
            {"ErrorCode": 0, "MessageID": "m1"},
            {"ErrorCode": 406},
            None,
        ),
        ("expo", EXPO, [{"to": A}], {"status": "ok", "id": "m1"}, {"status": "error"}, "data"),
    ],
)
def test_a_batch_of_which_any_item_was_taken_is_sent(provider, path, body, taken, refused, wrap):
    def judge(results):
        call = adapter(provider).read(request(path, body * 2))
        reply = adapter(provider).judge(call, json_response(200, {wrap: results} if wrap else results))
        return reply.outcome, reply.retriable, reply.provider_id

    assert judge([refused, taken]) == (Outcome.SENT, False, "m1")
    assert judge([refused, refused]) == (Outcome.NOT_SENT, False, "")


def test_a_deferred_push_has_a_ticket_for_each_recipient_or_a_lone_one():
    def tickets(body):
        api = adapter("expo")
        return api.accepted(api.read(request(EXPO, body)), KEY, NOW).json()["data"]

    ticket = {"status": "ok", "id": KEY}
    assert tickets([{"to": ["a", "b"]}, {"to": "a"}]) == [ticket] * 3
    assert (tickets({"to": ["a"]}), tickets({"to": "a"})) == ([ticket], ticket)


def test_a_replayed_answer_is_completed_though_more_was_trimmed_after_it():
    api = adapter("resend")
    call = api.read(request("/emails/batch", [{"to": A}, {"to": B}, {"to": C}]))
    parts = [Unsent("first", "deferred", NOW, [B], ""), Unsent("second", "deferred", NOW, [A], "")]
    answer = api.completed(call, json_response(200, {"data": [{"id": "a"}, {"id": "c"}]}), parts)
    assert [each["id"] for each in answer.json()["data"]] == ["a", "first", "c"]


def test_a_multipart_form_is_trimmed_part_by_part():
    file = ("attachment", ("a.bin", b"\xff\r\n--b0undaryX\r\n\x00"))
    sent = multipart(MAILGUN, [("to", A), file, ("to", f"Bé <{B}>"), ("to[]", C)])
    assert adapter("mailgun").read(sent).recipients == [A, B, C]
    assert trimmed(adapter("mailgun"), sent, [B]) == multipart(MAILGUN, [file, ("to", f"Bé <{B}>")]).body


def test_a_multipart_form_can_be_given_a_line_and_a_key_and_lose_its_schedule():
    route = "{operation: send, recipients: body.to, line: body.from, send_at: body.at,"
    route += " idempotency: {field: key, lasts: 1h}}"
    api = Generic(described(f"{{routes: {{POST /m: {route}}}}}"))
    call = api.read(multipart("/m", [("at", "2030-01-01"), ("to", A)]))
    call = api.read(api.with_line(api.read(api.without_schedule(call)), LINE))
    edited = api.with_key(call, KEY)
    head = f"Content-Type: {edited.headers['Content-Type']}\r\n\r\n".encode()
    parts = message_from_bytes(head + edited.body, policy=HTTP).iter_parts()
    read = {part.get_param("name", header="Content-Disposition"): part.get_content() for part in parts}
    assert read == {"to": A, "from": LINE, "key": KEY}


@pytest.mark.parametrize(
    "part",
    [
        b'--b0undary\r\nContent-Disposition: form-data; name="to"; filename="x"\r\n\r\nb@x.example\r\n',
        b"--b0undary \ncontent-disposition: form-data;\n name=to\n\nb@x.example\n",
        b'--b0undary\r\nContent-Disposition: form-data; name="x"; name="to"\r\n\r\nb@x.example\r\n',
        b"--b0undary\r\nContent-Disposition: form-data; name=x; name*=utf-8''to\r\n\r\nb@x.example\r\n",
        b'--b0undary\r\nContent-Disposition: form-data; name="TO"\r\n\r\nb@x.example\r\n',
        b"--b0undary\r\nContent-Disposition: form-data; name=to\r\nContent-Transfer-Encoding: base64\r\n\r\nYg==\r\n",
        b"--b0undary--\r\n--b0undary\r\nContent-Disposition: form-data; name=to\r\n\r\nb@x.example\r\n",
    ],
)
def test_a_recipient_in_an_odd_part_is_counted_or_refused(part):
    sent = multipart(MAILGUN, [("to", A)])
    sent.body = part + sent.body
    try:
        assert adapter("mailgun").read(sent).recipients == [B, A]
    except Unreadable as refusal:
        assert "x.example" not in refusal.reason


@given(st.integers(0, 130), st.integers(0, 20), st.binary(max_size=6))
def test_a_damaged_multipart_body_is_understood_or_refused(start, length, noise):
    api, sent = adapter("mailgun"), multipart(MAILGUN, [("to", A), ("to", B)])
    sent.body = sent.body[:start] + noise + sent.body[start + length :]
    try:
        call = api.read(sent)
    except Unreadable:
        return
    if call.trimmable:
        assert (
            api.read(api.with_recipients(call, call.recipients[:1], keep_key=True)).recipients
            == call.recipients[:1]
        )


def test_segments_are_counted_where_the_text_of_an_sms_is_described():
    api = Generic(
        described("{routes: {POST /m: {operation: send, recipients: body.to, sms_text: body.text}}}")
    )
    counts = [
        api.read(request("/m", {"to": LINE, "text": text})).segments for text in ("Hi", "a" * 161, "é🙂" * 50)
    ]
    assert counts == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "span"),
    [
        ("in 1 hour", HOUR),
        ("In an  hour and 30 mins", 90 * MINUTE),
        ("in 1.5 days", 36 * HOUR),
        ("2 weeks from now", 14 * DAY),
        ("tomorrow at 9am", 0),
        ("in 1 month", 0),
        ("in 1 hour ago", 0),
    ],
)
def test_a_span_in_words(text, span):
    assert span_ahead(text) == span


@pytest.mark.parametrize(
    ("generic", "message"),
    [
        ("routes: {POST /a: {operation: send, recipients: item.to}}", "needs `batch`"),
        ("routes: {POST /a: {operation: send, batch: 'body.a[].b'}}", "plain place"),
        (
            "routes: {POST /a: {operation: send, batch: body, idempotency: {field: k, lasts: 1h}}}",
            "use `header`",
        ),
        ("routes: {POST /a: {operation: send, cases: [{operation: other}]}}", "needs a `when`"),
        ("routes: {POST /a: {operation: send, success: {result: {}}}}", 'put "{results}"'),
        ("routes: {POST /a: {operation: send, when: \"extract(body.a, '(')\"}}", "no regular expression"),
        ("success: {refused: {}}", "needs `success.result`"),
        ("error: {scopes: [{per: chat}]}", "cannot be per `chat`"),
        ("webhook: {signature: {field: body.s, signs: '{body.t}'}}", "`signed_at`"),
        ("webhook: {signature: {field: body.s, signs: '{body.t}', signed_at: body.t}}", "each is used once"),
    ],
)
def test_a_description_that_cannot_work_is_refused(generic, message):
    with pytest.raises(ConfigError) as error:
        described(f"{{{generic}}}")
    assert [message in problem.message for problem in error.value.problems] == [True]

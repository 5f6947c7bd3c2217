"""Every edit of every adapter, held to an ordinary parser's reading: what was asked for changes, and nothing else."""

import gzip
import json
from dataclasses import dataclass, field
from unittest.mock import ANY
from urllib.parse import parse_qsl, quote, quote_plus

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.clock import SECOND
from gateway.providers import adapter_for
from gateway.providers.base import Settings
from tests.providers.samples import APP, CONTACT, FORM, KEY, LINE, MESSAGES, described, request

OTHER, AT, UNIX = "+14155550124", "2030-01-31T09:00:00Z", 1_896_080_400
BINDING = '{"binding_type": "sms", "address": "%s"}'
GONE = object()
GENERIC = described("""{routes: {
  POST /flat: {operation: send, recipients: body.to, line: body.from, send_at: body.at, send_at_with: body.kind,
               lifetime: body.ttl, message: body.parent, idempotency: {field: key, lasts: 1h}},
  POST /deep: {operation: send, recipients: body.who.to, send_at: body.when.at || body.at,
               lifetime: body.when.ttl, message: body.who.parent}}}""")

EDITS = {
    "key": lambda adapter, call: adapter.with_key(call, KEY),
    "recipients": lambda adapter, call: adapter.with_recipients(call, call.recipients[1:2], keep_key=False),
    "line": lambda adapter, call: adapter.with_line(call, LINE),
    "schedule": lambda adapter, call: adapter.without_schedule(call),
    "lifetime": lambda adapter, call: adapter.with_lifetime(call, 7 * SECOND),
    "reference": lambda adapter, call: adapter.with_reference(call, "m 1&é"),
}


@dataclass
class Send:
    provider: str
    path: str
    body: dict
    changes: dict  # edit -> the top-level fields that it must change
    is_form: bool = False
    settings: Settings = field(default_factory=Settings)


FLAT = {"to": [CONTACT, OTHER], "at": AT, "kind": "fixed", "ttl": "60", "parent": "p"}
FLAT_CHANGES = {
    "key": {"key": KEY},
    "recipients": {"to": [OTHER]},
    "line": {"from": LINE},
    "schedule": {"at": GONE, "kind": GONE},
    "lifetime": {"ttl": "7"},
    "reference": {"parent": "m 1&é"},
}
SENDS = [
    Send("generic", "/flat", FLAT, FLAT_CHANGES, settings=GENERIC),
    Send("generic", "/flat", FLAT | {"from": ""}, FLAT_CHANGES, is_form=True, settings=GENERIC),
    Send(
        "generic",
        "/deep",
        {"who": {"to": [CONTACT, OTHER], "parent": "p"}, "when": {"at": UNIX, "ttl": 60}, "at": AT},
        {
            "recipients": {"who": {"to": [OTHER], "parent": "p"}},
            "schedule": {"when": {"ttl": 60}, "at": GONE},
            "lifetime": {"when": {"at": UNIX, "ttl": 7}},
            "reference": {"who": {"to": [CONTACT, OTHER], "parent": "m 1&é"}},
        },
        settings=GENERIC,
    ),
    Send(
        "onesignal",
        "/notifications",
        {"app_id": APP, "include_phone_numbers": [CONTACT, OTHER], "send_after": AT},
        {
            "key": {"idempotency_key": KEY},
            "recipients": {"include_phone_numbers": [OTHER]},
            "schedule": {"send_after": GONE},
        },
    ),
    Send(
        "onesignal",
        "/notifications",
        {"app_id": APP, "included_segments": ["All"], "idempotency_key": None},
        {"key": {"idempotency_key": KEY}},
    ),
    Send(
        "onesignal",
        f"/apps/{APP}/custom_events",
        {
            "events": [
                {"name": "a", "external_id": "1"},
                {"name": "}", "external_id": "2", "idempotency_key": KEY},
            ]
        },
        {
            "key": {
                "events": [
                    {"name": "a", "external_id": "1", "idempotency_key": ANY},
                    {"name": "}", "external_id": "2", "idempotency_key": KEY},
                ]
            }
        },
    ),
    Send(
        "sendblue",
        "/api/send-message",
        {"number": CONTACT, "from_number": None, "reply_to": {"message_handle": "p", "part_index": 1}},
        {
            "line": {"from_number": LINE},
            "reference": {"reply_to": {"message_handle": "m 1&é", "part_index": 1}},
        },
    ),
    Send("sendblue", "/api/send-message", {"number": CONTACT}, {"line": {"from_number": LINE}}, is_form=True),
    Send(
        "sendblue",
        "/api/send-message",
        {"number": CONTACT, "from_number": LINE, "reply_to[message_handle]": "p"},
        {"reference": {"reply_to[message_handle]": "m 1&é"}},
        is_form=True,
    ),
    Send(
        "sendblue",
        "/api/send-reaction",
        {"from_number": LINE, "message_handle": "p", "reaction": "love"},
        {"reference": {"message_handle": "m 1&é"}},
    ),
    Send(
        "twilio",
        MESSAGES,
        {"To": CONTACT, "Body": "Hi", "SendAt": AT, "ScheduleType": "fixed", "ValidityPeriod": "60"},
        {
            "line": {"From": LINE},
            "schedule": {"SendAt": GONE, "ScheduleType": GONE},
            "lifetime": {"ValidityPeriod": "7"},
        },
        is_form=True,
    ),
    Send(
        "twilio",
        "/v1/Services/IS1/Notifications",
        {"ToBinding": [BINDING % CONTACT, BINDING % OTHER], "Identity": "ann", "Tag": "vip", "Body": "Hi"},
        {"recipients": {"ToBinding": BINDING % OTHER, "Identity": GONE, "Tag": GONE}},
        is_form=True,
    ),
    Send(
        "twilio",
        "/v2/Services/VA1/VerificationCheck",
        {"VerificationSid": "VE1", "Code": "1234"},
        {"reference": {"VerificationSid": "m 1&é"}},
        is_form=True,
    ),
    Send(
        "onesignal",
        "/notifications",
        {
            "app_id": APP,
            "included_segments": ["All"],
            "ttl": 60,
            "send_after": AT,
            "delayed_option": "send_after",
        },
        {"lifetime": {"ttl": 7}, "schedule": {"send_after": GONE, "delayed_option": GONE}},
    ),
    Send(
        "customerio",
        "/v1/newsletters",
        {"name": "Sale", "type": "email", "scheduled_at": UNIX, "timezone": "UTC"},
        {"schedule": {"scheduled_at": GONE, "timezone": GONE, "send_now": True}},
    ),
    Send(
        "customerio",
        "/v1/batch",
        {"batch": [{"type": "track", "userId": who, "event": "a"} for who in (CONTACT, OTHER)]},
        {"recipients": {"batch": [{"type": "track", "userId": OTHER, "event": "a"}]}},
    ),
    Send(
        "customerio",
        "/v1/send/sms",
        {"to": CONTACT, "identifiers": {"id": 7}, "transactional_message_id": 3, "send_at": UNIX},
        {"schedule": {"send_at": GONE}},
    ),
    Send(
        "customerio",
        "/v1/campaigns/3/triggers",
        {"emails": [CONTACT, OTHER], "scheduled_at": UNIX, "expires_after": 60},
        {
            "recipients": {"emails": [OTHER]},
            "schedule": {"scheduled_at": GONE},
            "lifetime": {"expires_after": 7},
        },
    ),
    Send("customerio", "/api/v1/customers/7/events", {"name": "paid"}, {"key": {"id": ANY}}),
    Send(
        "customerio",
        "/v1/batch",
        {"batch": [{"type": "track", "userId": "7", "event": "],"}]},
        {"key": {"batch": [{"type": "track", "userId": "7", "event": "],", "messageId": ANY}]}},
    ),
    Send(
        "customerio",
        "/v1/live_notifications/update",
        {"instance_id": "p"},
        {"reference": {"instance_id": "m 1&é"}},
    ),
]

# Text that an editor of bytes could take for structure. Names start with x, which no adapter's do.
TEXTS = st.lists(st.sampled_from([*'{}[]",:\\&=+%; \né😀', '"to":', "&To=", "null"]), max_size=4).map("".join)
VALUES = st.recursive(
    st.none() | st.booleans() | st.sampled_from([0, -1.5e-7, 2**70]) | TEXTS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXTS | st.just("to"), inner, max_size=2),
    max_leaves=3,
)
SPACES = st.sampled_from(["", " ", "\r\n\t"])


def extras(values):
    return st.dictionaries(TEXTS.map("x".__add__), values, max_size=3)


@st.composite
def json_bodies(draw, body):
    """The text, and each member's own."""
    space, is_ascii, members = draw(SPACES), draw(st.booleans()), {}
    for name, value in draw(st.permutations(list((body | draw(extras(VALUES))).items()))):
        key = json.dumps(name, ensure_ascii=is_ascii)
        if draw(st.booleans()):
            key = f'"\\u{ord(name[0]):04x}{key[2:]}'
        members[name] = (
            f"{key}{space}:{space}{json.dumps(value, ensure_ascii=is_ascii, indent=len(space) or None)}"
        )
    return f"{space}{{{space}{f'{space},{space}'.join(members.values())}{space}}}{space}", members


@st.composite
def form_bodies(draw, body):
    escape, members = draw(st.sampled_from([quote, quote_plus])), {}
    for name, value in draw(st.permutations(list((body | draw(extras(TEXTS))).items()))):
        key = f"%{ord(name[0]):02x}{escape(name[1:])}" if draw(st.booleans()) else escape(name)
        members[name] = "&".join(f"{key}={escape(each)}" for each in listed(value))
    return "&".join(members.values()) + draw(st.sampled_from(["", "&"])), members


def listed(value):
    return value if isinstance(value, list) else [value]


def parse_json(text):
    def once(pairs):
        assert len(dict(pairs)) == len(pairs), "an edit left a key twice"
        return dict(pairs)

    return json.loads(text, object_pairs_hook=once)


def parse_form(text):
    fields = {}
    for name, value in parse_qsl(text, keep_blank_values=True):
        fields.setdefault(name, []).append(value)
    return fields


@pytest.mark.parametrize("send", SENDS, ids=lambda send: f"{send.provider}{send.path[-14:]}")
def test_an_edit_changes_what_it_should_and_keeps_the_bytes_of_the_rest(send):
    adapter = adapter_for(send.provider)(send.settings)
    written, parse = (form_bodies, parse_form) if send.is_form else (json_bodies, parse_json)

    @settings(max_examples=25)
    @given(written(send.body), st.booleans())
    def check(body, is_packed):
        text, members = body
        headers = {"Content-Type": FORM} if send.is_form else {}
        headers |= {"Content-Encoding": "gzip"} if is_packed else {}
        content = gzip.compress(text.encode()) if is_packed else text.encode()
        call = adapter.read(request(send.path, content, headers=headers))
        for edit, changes in send.changes.items():
            edited = EDITS[edit](adapter, call)
            result = (gzip.decompress(edited.body) if is_packed else edited.body).decode()
            expected = {name: value for name, value in (parse(text) | changes).items() if value is not GONE}
            if send.is_form:
                expected = {name: listed(value) for name, value in expected.items()}
            assert parse(result) == expected, edit
            assert all(member in result for name, member in members.items() if name not in changes), edit
            assert (edited.path, edited.query, edited.headers) == (send.path, "", call.request.headers)
            assert adapter.read(edited).operation == call.operation
        assert call.request.body == content

    check()

"""Customer.io's routes, times and batches, as the adapter reads and edits them."""

import json
import re
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.providers.base import Settings
from gateway.providers.customerio import CustomerIo
from gateway.providers.facts import Consent
from gateway.wire import json_response
from tests.providers.samples import FORM, KEY, LINE, request
from tests.support.node import NODE, node

adapter = CustomerIo(Settings())
NODE_SDK = NODE / "node_modules/customerio-node/dist/lib"
PERSON = {"identifiers": {"id": 7}}
EVENT = {"type": "person", "action": "event", "name": "paid"} | PERSON
ALERT = {"push_payload": {"alert": {"title": "Goal", "body": "1-0"}}}


def read(route, body=b"", adapter=adapter, **headers):
    method, path = route.split()
    return adapter.read(request(path, body, method, headers=headers or None))


def test_no_write_of_the_node_sdk_is_unknown():
    node()
    roots = {"apiRoot": "/v1", "pipelinesRoot": "/v1", "trackRoot": "/api/v1", "trackV2Root": "/api/v2"}
    source = "".join((NODE_SDK / f"{name}.js").read_text() for name in ("api", "track", "pipelines"))
    writes = re.findall(r"request\.(post|put|destroy)\w*\((?:`(.*?)`|(this\.resourceBase\(.*?\)))", source)
    assert len(writes) == len(re.findall(r"request\.(?!get)\w+\(", source)) > 80
    for verb, template, bare in writes:
        path = re.sub(r"\$\{this\.resourceBase\('(\w+)'.*?\}", r"/v1/\1/7", template or f"${{{bare}}}")
        path = re.sub(r"\$\{this\.(\w+)\}", lambda found: roots[found[1]], path)
        path = re.sub(r"\$\{.*?\}", "7", re.sub(r"\$\{(host|query)\}", "", path))
        assert not read(f"{verb.replace('destroy', 'delete').upper()} {path}", PERSON).is_unknown, path


def test_no_send_of_the_python_sdk_is_uncounted():
    source = Path(find_spec("customerio.api").origin).read_text()
    paths = re.findall(r'"(/v1/[\w/]+)"', source)
    assert len(paths) >= 6
    assert {read(f"POST {path}", PERSON).operation for path in paths} == {"send"}


@pytest.mark.parametrize(
    ("route", "body", "operation", "kind"),
    [
        ("POST /v1/newsletters", {"name": "May"}, "other", None),
        ("POST /v1/newsletters", {"send_now": False, "scheduled_at": 0}, "other", None),
        ("POST /v1/newsletters", {"Send_Now": True}, "send", "newsletter"),
        ("POST /v1/newsletters", {"scheduled_at": 5}, "send", "newsletter"),
        ("POST /v1/newsletters/3/schedule", {"scheduled_at": 0}, "cancel", None),
        ("POST /v1/newsletters/3/send", {"scheduled_at": 0}, "send", "newsletter"),
        ("DELETE /v1/newsletters/3", b"", "cancel", None),
        ("POST /v1/newsletters/3/triggers", {"phones": [LINE]}, "send", "repeatable"),
        ("POST /v1/newsletters/3/triggers/4/cancel", b"", "cancel", None),
        (
            "POST /v1/live_notifications/start",
            {"identifiers": {"internal": "cio_a"}},
            "send",
            "live_notification",
        ),
        ("POST /v1/live_notifications/update", {"instance_id": "i"}, "send", "live_notification"),
        ("POST /v1/live_notifications/end", {"instance_id": "i"} | ALERT, "send", "live_notification"),
        ("POST /v1/live_notifications/end", {"instance_id": "i"}, "cancel", None),
        ("POST /v1/design_studio/emails/e/test_send", {"to": ["a@b.example"]}, "send", "test"),
        ("POST /api/v1/forms/f/submit", {"data": {"id": 7}}, "event", None),
        ("POST /api/v2/entity", EVENT, "event", None),
        ("POST /api/v2/entity", EVENT | {"type": "delivery"}, "track", None),
        ("POST /api/v2/entity", EVENT | {"action": "identify"}, "track", None),
        ("POST /api/v2/batch", b"\xff", "event", None),
        ("POST /v1/page", {"userId": "7"}, "event", "pipelines"),
        ("POST /v1/track", {"userId": "7", "event": "Device Deleted"}, "track", "pipelines"),
        ("POST /push/events", {}, "track", None),
    ],
)
def test_a_write_is_classed_by_its_route_and_its_fields(route, body, operation, kind):
    call = read(route, body)
    assert (call.operation, call.fields.get("kind"), call.is_unknown) == (operation, kind, False)


@pytest.mark.parametrize("prefix", ["", "/proxy/customerio"])
@pytest.mark.parametrize(
    ("route", "operation", "is_unknown"),
    [
        ("POST /api/v1/customers/7/events", "event", False),
        ("PUT /api/v1/customers/7/devices", "track", False),
        ("GET /api/v1/accounts/region", "track", False),
        ("POST /api/v2/novelty", "track", True),
        ("POST /api/v2/batch", "track", False),
        ("POST /v1/api/campaigns/3/triggers", "send", False),
        ("GET /v1/api/campaigns", "other", False),
        ("POST /v1/objects/7/api/v1", "other", True),
    ],
)
def test_a_route_is_the_same_however_much_of_it_is_in_the_url(prefix, route, operation, is_unknown):
    method, *parts = route.replace(" ", "").split("/")
    for cut in range(3):
        behind = CustomerIo(Settings(url_path=prefix + "".join(f"/{part}" for part in parts[:cut])))
        call = read(f"{method} /{'/'.join(parts[cut:])}", {}, behind)
        assert (call.operation, call.is_unknown) == (operation, is_unknown), cut


@pytest.mark.parametrize(
    ("route", "body", "person"),
    [
        ("POST /api/v1/events", {"name": "invite", "data": {"recipient": "A@b.example"}}, "a@b.example"),
        ("POST /api/v1/events", {"name": "seen", "anonymous_id": "x"}, "anonymous_id:x"),
        (
            "POST /api/v1/customers/7/events",
            b'{"name": "paid", "data": {"a": 1, "a": "\xff"}}',
            "customer_id:7",
        ),
        (
            "POST /api/v2/entity",
            b'{"Action": "event", "Identifiers": {"ID": 7}, "a": 1, "a": 2}',
            "customer_id:7",
        ),
        ("POST /api/v2/entity", EVENT | {"identifiers": {"phone": LINE}}, LINE),
        ("POST /v1/track", {"event": "paid", "userId": "cio_a"}, "cio_id:a"),
        ("POST /v1/track", {"event": "paid", "userId": None, "anonymousId": "x"}, "anonymous_id:x"),
    ],
)
def test_an_event_is_counted_for_whoever_it_names(route, body, person):
    assert read(route, body).recipients == [person]


def test_a_form_encoded_event_is_read_and_left_as_it_is():
    body = b"name=invite&data%5Brecipient%5D=a%40b.example"
    call = read("POST /api/v1/events", body, **{"Content-Type": FORM})
    assert (call.campaign, call.recipients, call.dedupes_for) == ("invite", ["a@b.example"], 0)
    assert adapter.with_key(call, KEY).body == body


@pytest.mark.parametrize("send_at", [-62135596800, 0, "", "soon", True, {}])
def test_a_time_that_is_none_is_counted_now(send_at):
    assert read("POST /v1/send/push", PERSON | {"send_at": send_at}).send_at is None


def test_a_batch_under_two_names_is_counted_and_not_edited():
    call = read("POST /api/v2/batch", {"batch": [], "Batch ": [EVENT]})
    assert (call.recipients, call.trimmable, call.dedupes_for) == (["customer_id:7"], False, 0)


def test_a_batch_that_ids_would_make_too_large_gets_none():
    call = read("POST /api/v2/batch", {"batch": [EVENT] * 5000})
    assert len(call.request.body) < 500_000
    assert (call.dedupes_for, adapter.with_key(call, KEY)) == (0, call.request)


values = st.recursive(
    st.none() | st.integers(-(2**70), 2**70) | st.text('a,]}"\\é', max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["id", "batch"]), inner),
    max_leaves=4,
)
entries = st.fixed_dictionaries(
    {
        "type": st.just("person"),
        "action": st.sampled_from(["event", "identify"]),
        "identifiers": st.fixed_dictionaries({"id": st.sampled_from("abc")}),
        "attributes": values,
    }
)


@settings(max_examples=100, derandomize=True)
@given(st.lists(entries, min_size=1, max_size=5), st.sampled_from([None, 1]))
def test_a_batchs_edits_lose_and_repeat_nothing(batch, indent):
    call = read("POST /api/v2/batch", json.dumps({"Batch": batch, "x": 1}, indent=indent).encode())
    assert len(call.recipients) * call.copies >= sum(each["action"] == "event" for each in batch)

    keyed = json.loads(adapter.with_key(call, KEY).body)["Batch"]
    ids = [each.pop("id") for each in keyed if each["action"] == "event"]
    assert (keyed, len(set(ids))) == (batch, len(ids))

    if len(call.recipients) > 1:
        late = [
            e for e in batch if e["action"] == "event" and call.recipients[0][-1] == e["identifiers"]["id"]
        ]
        now = adapter.with_recipients(call, call.recipients[1:], keep_key=True)
        later = adapter.with_recipients(call, call.recipients[:1], keep_key=False)
        assert json.loads(now.body) == {"Batch": [each for each in batch if each not in late], "x": 1}
        assert json.loads(later.body) == {"Batch": late, "x": 1}


def test_a_broadcast_is_edited_in_its_own_spelling():
    people = [{"id": 1, "data": {"n": 2**70}}, {"id": 2}]
    call = read("POST /v1/campaigns/3/triggers", {"Per_User_Data": people, "Scheduled_At": 5})
    call = adapter.read(adapter.with_recipients(call, {"customer_id:1"}, keep_key=True))
    assert json.loads(adapter.without_schedule(call).body) == {"Per_User_Data": people[:1]}


def test_a_live_notification_is_followed_by_the_id_in_its_body():
    start = read("POST /v1/live_notifications/start", PERSON)
    own = adapter.accepted(start, adapter.public_id(start, KEY), 0).json()["instance_id"]
    update = read("POST /v1/live_notifications/update", {"instance_id": own})
    assert (start.can_be_followed, update.follows, update.reference, len(own)) == (True, True, own, 26)
    assert json.loads(adapter.with_reference(update, "real").body) == {"instance_id": "real"}


UNSUBSCRIBE = EVENT | {"action": "identify", "attributes": {"unsubscribed": True}}
UNSUBSCRIBED = Consent("customer_id:7", True, is_unsubscribe=True)


@pytest.mark.parametrize(
    ("route", "body", "facts"),
    [
        ("PUT /api/v1/customers/7", {"unsubscribed": "true"}, [UNSUBSCRIBED]),
        ("PUT /api/v1/customers/7", {"unsubscribed": None, "plan": "gold"}, []),
        ("POST /api/v2/entity", UNSUBSCRIBE, [UNSUBSCRIBED]),
        ("POST /api/v2/entity", EVENT | {"action": "suppress"}, [Consent("customer_id:7", True)]),
        ("POST /api/v1/customers/a%40b.example/unsuppress", b"", [Consent("a@b.example", False)]),
        ("POST /v1/identify", {"userId": "7", "traits": {"unsubscribed": True}}, [UNSUBSCRIBED]),
        ("POST /v1/track", {"userId": "7", "event": "User Suppressed"}, [Consent("customer_id:7", True)]),
        (
            "PUT /v1/customers/%2B14155550123/optouts?id_type=phone",
            {"optouts": [{"from": "ACME", "optout": True, "channel": "whatsapp"}, {"from": LINE}]},
            [Consent("+14155550123", True, channel="whatsapp", lines=("acme",))],
        ),
        (
            "POST /v1/esp/suppression/spam_reports/a@b.example",
            b"",
            [Consent("a@b.example", True, channel="email", is_unsubscribe=True)],
        ),
        ("POST /v1/esp/suppression/bounces/a@b.example", b"", []),
    ],
)
def test_consent_is_learned_from_a_write_that_was_taken(route, body, facts):
    call = read(route, body, **{"X-Strict-Mode": "1"})
    assert list(adapter.judge(call, json_response(200, {})).facts) == facts
    assert not adapter.judge(call, json_response(401, {})).facts


def test_nothing_is_learned_from_what_a_success_does_not_vouch_for():
    batch = read("POST /api/v2/batch", {"batch": [EVENT | {"action": "suppress"}, UNSUBSCRIBE]})
    assert adapter.judge(batch, json_response(207, {"errors": [{"batch_index": 0}]})).facts == [UNSUBSCRIBED]
    lax = read("POST /v1/identify", {"userId": "7", "traits": {"unsubscribed": False}})
    assert not adapter.judge(lax, json_response(200, {})).facts


def test_a_spent_daily_quota_is_not_retried():
    call = read("POST /v1/design_studio/emails/e/test_send", {"to": ["a@b.example"]})
    answer = json_response(429, {"errors": [{"detail": "quota", "status": "429"}]})
    assert (adapter.judge(call, answer).limited, adapter.judge(call, answer).retriable) == (True, False)
    answer.headers["Retry-After"] = "1"
    assert adapter.judge(call, answer).retriable

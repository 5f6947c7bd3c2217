"""What delivery relies on from every adapter. A provider joins by adding a Sample."""

import json
from contextlib import suppress
from dataclasses import replace as changed
from urllib.parse import urlencode

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from gateway import codings
from gateway.providers.base import Outcome, Unsent
from gateway.wire import Headers, Response, Unreadable, json_response
from tests.providers.samples import CONTACT, FORM, KEY, LINE, NOW, SAMPLES, TEXT, form_request, request

pytestmark = pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.provider)


def meaning(call):
    return replace(call, request=None, body=None)


def test_a_plain_send_is_read_within_what_the_adapter_declares(sample):
    adapter = sample.adapter()
    call = adapter.read(sample.send())
    assert (call.operation, list(call.recipients), call.audience) == ("send", sample.recipients, "")
    assert {"send", "other"} <= adapter.operations
    assert not adapter.channels or call.channel in adapter.channels
    assert call.fields.keys() <= adapter.own_fields | {"class"}
    assert call.buckets


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE", "GET", "HEAD", "OPTIONS"])
def test_a_write_in_no_table_is_reported_whatever_its_body_and_a_read_is_not(sample, method):
    call = sample.adapter().read(request("/v9/novelty", b"\xff", method))
    assert (call.operation, call.is_unknown) == ("other", method not in ("GET", "HEAD", "OPTIONS"))


def test_a_known_route_is_not_reported(sample):
    adapter = sample.adapter()
    for line in (f"POST {sample.path}", *sample.routes):
        method, path = line.split()
        with suppress(Unreadable):
            assert not adapter.read(replace(sample.send(path), method=method)).is_unknown, line


@pytest.mark.parametrize("mount", ["", "/relay/provider"])
def test_a_call_is_the_same_wherever_the_url_ends_and_its_path_begins(sample, mount):
    views = [request(sample.view_path.format(KEY), method="GET")] if sample.view_path else []
    for whole in (sample.send(), *views):
        expected, parts = meaning(sample.adapter().read(whole)), whole.path.split("/")
        for cut in range(1, len(parts) + 1):
            in_url = "/".join(parts[:cut])
            adapter = changed(sample, settings=changed(sample.settings, url_path=mount + in_url)).adapter()
            call = adapter.read(replace(whole, path=whole.path.removeprefix(in_url)))
            assert meaning(call) == expected, in_url
            assert adapter.read(adapter.with_key(call, KEY)).recipients == call.recipients


def test_every_spelling_of_the_path_is_the_same_call(sample):
    adapter, path = sample.adapter(), sample.path.removesuffix(".json")
    head, _, last = path.rpartition("/")
    spellings = [
        path + "/",
        path + ".json",
        path + ".json/",
        path + ";v=1",
        path + "%20",
        path + "?utm=1",
        path.upper(),
        path.replace("/", "//"),
        "/." + path,
        "/x/.." + path,
        "/x/%2e%2E" + path,
        f"{head}/%{ord(last[0]):02x}{last[1:]}",
        f"{head or '/'}%2F{last}",
    ]
    expected = meaning(adapter.read(sample.send()))
    for spelling in spellings:
        assert meaning(adapter.read(sample.send(spelling))) == expected, spelling


@pytest.mark.parametrize("coding", ["gzip", "deflate", "br", "zstd"])
def test_a_compressed_send_is_the_same_call_and_stays_compressed(sample, coding):
    adapter, plain = sample.adapter(), sample.send()
    packed = replace(plain, headers=Headers(plain.headers), body=codings.encode(plain.body, [coding]))
    packed.headers["Content-Encoding"] = coding
    assert meaning(adapter.read(packed)) == meaning(adapter.read(plain))
    keyed = adapter.with_key(adapter.read(packed), KEY)
    assert codings.decode(keyed.body, [coding], 2**20) == adapter.with_key(adapter.read(plain), KEY).body


def test_a_success_that_cannot_be_decompressed_is_never_taken_for_a_failure(sample):
    adapter, answer = sample.adapter(), Response(200, Headers({"Content-Encoding": "lzma"}), b"\xfd7zXZ")
    assert adapter.judge(adapter.read(sample.send()), answer).outcome is not Outcome.NOT_SENT


def test_a_recipient_cannot_hide_outside_the_body_that_is_read(sample):
    stray = urlencode({sample.recipient_field: "+14155550999"})
    plain = sample.send()
    as_json = json.dumps(sample.body).encode()
    repeated = f',"{sample.recipient_field}":"+14155550999"}}'.encode()
    hidden = [
        sample.send(f"{sample.path}?{stray}"),
        sample.send(f"{sample.path}?{stray.replace('=', '%5B%5D=')}"),
        request(sample.path, urlencode(sample.body).encode()),
        request(sample.path, sample.body | {"x": f"&{stray}&"}, headers={"Content-Type": FORM}),
        replace(
            plain, body=plain.body + b"&" + stray.encode() if sample.is_form else as_json[:-1] + repeated
        ),
    ]
    counted = [hidden.pop()] if sample.takes_lists else []
    counted += [hidden.pop(0), hidden.pop(0)] if sample.takes_query else []
    for each in counted:
        *own, other = sample.adapter().read(each).recipients
        assert (own, other.removeprefix("id:")) == (sample.recipients, "+14155550999")
    for each in hidden:
        with pytest.raises(Unreadable) as refusal:
            sample.adapter().read(each)
        assert refusal.value.status == 400
        assert "555" not in refusal.value.reason
        assert TEXT not in refusal.value.reason


def test_a_send_is_called_repeatable_only_if_it_gets_a_key(sample):
    adapter = sample.adapter()
    call = adapter.read(sample.send())
    assert bool(call.dedupes_for) == (adapter.with_key(call, KEY) != call.request)


@pytest.mark.parametrize(
    ("status", "headers", "outcome", "retriable"),
    [
        (400, {}, Outcome.NOT_SENT, False),
        (401, {}, Outcome.NOT_SENT, False),
        (429, {}, Outcome.NOT_SENT, True),
        (503, {"Retry-After": "1"}, Outcome.NOT_SENT, True),
        (503, {}, Outcome.UNKNOWN, True),
        (524, {}, Outcome.UNKNOWN, True),
    ],
)
def test_an_error_page_is_judged_by_its_status(sample, status, headers, outcome, retriable):
    adapter = sample.adapter()
    reply = adapter.judge(adapter.read(sample.send()), Response(status, Headers(headers), b"<html>"))
    assert (reply.outcome, reply.retriable, reply.limited) == (outcome, retriable, status == 429)


def test_a_success_gives_the_providers_id(sample):
    adapter = sample.adapter()
    answer = json_response(200, sample.success)
    answer.headers.update(sample.success_headers)
    reply = adapter.judge(adapter.read(sample.send()), answer)
    assert (reply.outcome, reply.provider_id) == (Outcome.SENT, "m1")


@pytest.mark.parametrize("status", ["deferred", "sending", "undeliverable", "cancelled", "failed", "unknown"])
def test_the_id_of_a_kept_message_reads_as_a_success_and_can_be_viewed(sample, status):
    adapter = sample.adapter()
    call = adapter.read(sample.send())
    public_id = adapter.public_id(call, KEY)
    reply = adapter.judge(call, adapter.accepted(call, public_id, NOW))
    assert (reply.outcome, reply.provider_id) == (Outcome.SENT, public_id)
    if not sample.view_path:
        return

    view = adapter.read(request(sample.view_path.format(public_id), method="GET"))
    assert (view.operation, view.reference) == ("view", public_id)
    answer = adapter.viewed(view, Unsent(public_id, status, NOW, [CONTACT], LINE))
    assert answer.status == 200
    assert public_id.encode() in answer.body


def test_an_error_is_json_that_gives_the_reason(sample):
    for status in (400, 403, 413, 422, 429, 502, 503, 504):
        answer = sample.adapter().error(status, "over the cap", None)
        assert (answer.status, answer.headers["Content-Type"]) == (status, "application/json")
        assert "over the cap" in json.dumps(answer.json())


def test_a_webhook_without_proof_is_neither_accepted_nor_refused(sample):
    assert sample.adapter().authenticate(request("/", {}), "secret", "https://a.example/", NOW) is None


def documents(names):
    awkward = ["", " ", "\ud83d", "\x00", "²", "(" * 2000, "9" * 5000, "0000-00-00", "RECEIVED", CONTACT, KEY]
    scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.sampled_from(awkward)
    keys = st.sampled_from([*names, "", "\ud83d"])
    values = st.recursive(
        scalars,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
        max_leaves=6,
    )
    return st.dictionaries(keys, values, max_size=3)


def test_any_input_is_understood_or_refused(sample):
    adapter = sample.adapter()
    routes = st.sampled_from([f"POST {sample.path}", *sample.routes])

    @settings(max_examples=200)
    @given(routes, documents(sample.fields.split()), st.binary(max_size=30), st.text(max_size=12))
    def check(route, document, noise, suffix):
        method, path = route.split()
        body = sample.body | document
        as_form = json.loads(json.dumps(body).replace("\\ud83d", ""))
        for each in (
            request(path, body, method),
            request(path, [body, document], method),
            request(path, noise, method),
            request(path + suffix, body, method),
            replace(form_request(f"{path}?{suffix}", as_form), method=method),
        ):
            with suppress(Unreadable):
                adapter.read_webhook(each)
            try:
                call = adapter.read(each)
            except Unreadable as refusal:
                assert CONTACT not in refusal.reason
                assert TEXT not in refusal.reason
            else:
                exercise(adapter, call, json.dumps(document).encode())

    check()


def exercise(adapter, call, answer):
    """A call that was read can be stored, edited, answered and judged."""
    assert call.operation in adapter.operations
    assert len(set(call.recipients)) == len(call.recipients)
    "".join([*call.recipients, call.account, call.line, call.campaign, call.key, call.audience]).encode()
    assert adapter.read(adapter.with_key(call, KEY)).recipients == call.recipients
    if call.trimmable:
        first = list(call.recipients[:1])
        assert adapter.read(adapter.with_recipients(call, first, keep_key=False)).recipients == first
    if call.takes_line and not call.line:
        assert adapter.read(adapter.with_line(call, LINE)).line == LINE
    if call.operation == "send":
        accepted = adapter.accepted(call, adapter.public_id(call, KEY), NOW)
        assert accepted.json() is not None or accepted.headers["Content-Type"].startswith("text/plain")
    adapter.judge(call, Response(200, Headers(), answer))

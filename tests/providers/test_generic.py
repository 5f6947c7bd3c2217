import hmac
import json
from base64 import b64encode

import pytest

from gateway.clock import HOUR
from gateway.config import ConfigError, parse
from gateway.providers.base import Outcome, Unsent
from gateway.providers.facts import Consent, Replied
from gateway.providers.generic import Generic
from gateway.wire import Headers, Response, Unreadable, json_response
from tests.providers.samples import CONTACT, KEY, LINE, NOW, described, form_request, request

ANN, BOB = "ann@example.com", "bob@example.com"
URL = "https://gateway.example/hook"


def adapter(route="recipients: body.to", rest="", line="POST /send"):
    return Generic(described(f'{{routes: {{"{line}": {{operation: send, {route}}}}}, {rest}}}'))


@pytest.mark.parametrize(
    ("to", "expected"),
    [
        ("Ann@Example.com", [ANN]),
        ([ANN, f"Ann <{ANN}>", BOB], [ANN, BOB]),
        (f'"Lee, Ann" <{ANN}>, {BOB}', [ANN, BOB]),
        (f"Lee, Ann <{ANN}>; {BOB}", [ANN, BOB]),
        (["(415) 555-0123", 14155550123], [CONTACT]),
    ],
)
def test_each_recipient_has_one_spelling(to, expected):
    assert adapter().read(request("/send", {"to": to})).recipients == expected


def test_an_id_that_looks_like_a_phone_number_stays_an_id():
    call = adapter(rest="identifies_by: id").read(request("/send", {"to": [4155550123, "Ann"]}))
    assert call.recipients == ["id:4155550123", "id:Ann"]


@pytest.mark.parametrize("body", [{}, {"to": []}, {"to": " "}, {"to": {"email": ANN}}, {"To": ANN}])
def test_a_send_whose_recipients_cannot_be_read_is_refused(body):
    with pytest.raises(Unreadable, match=r"\bto\b"):
        adapter().read(request("/send", body))


@pytest.mark.parametrize("spell", [list, ",".join])
def test_a_send_has_at_most_ten_thousand_recipients(spell):
    everyone = [f"{n}@example.com" for n in range(10_001)]
    assert len(adapter().read(request("/send", {"to": spell(everyone[1:])})).recipients) == 10_000
    with pytest.raises(Unreadable, match="at most 10000"):
        adapter().read(request("/send", {"to": spell(everyone)}))


def test_a_list_that_the_provider_holds_is_an_audience():
    generic = adapter("recipients: body.to, audience: body.list")
    assert generic.read(request("/send", {"list": "vips"})).audience
    assert not generic.read(request("/send", {"to": ANN, "list": ""})).audience


def test_fields_come_from_any_part_of_the_request():
    generic = adapter(
        "recipients: query.to, account: path.app, line: body.from, send_at: body.at, class: otp, channel: SMS,"
        """ fields: {campaign: body.meta.name, Tenant: 'headers."x-tenant"'}""",
        line="POST /apps/{app}/send.json",
    )
    body = {"from": "415 555 0100", "at": NOW // 1000, "meta": {"name": "Sale"}}
    call = generic.read(request(f"/apps/A1/send.json?to={ANN}", body, headers={"X-Tenant": "t"}))
    assert (call.recipients, call.account, call.line, call.send_at) == ([ANN], "A1", LINE, NOW)
    assert (call.channel, call.campaign, call.fields) == ("sms", "Sale", {"class": "otp", "tenant": "t"})
    with pytest.raises(Unreadable, match="to belongs in the query"):
        generic.read(request(f"/apps/A1/send?to={ANN}", {"to": BOB}))


@pytest.mark.parametrize("path", ["/v1.0/chat.post", "/V1.0/chat.post/", "//v1.0/chat.post.json"])
def test_a_route_with_dots_matches_however_it_is_spelled(path):
    generic = adapter(line="POST /v1.0/chat.post")
    assert generic.read(request(path, {"to": ANN})).operation == "send"
    assert generic.read(request(path.replace("post", "delete"), {"to": ANN})).operation == "other"


@pytest.mark.parametrize(
    ("body", "trimmable"),
    [
        ({"to": [ANN, BOB], "cc": []}, True),
        ({"to": [ANN], "cc": [BOB]}, False),
        ({"to": f"{ANN},{BOB}"}, False),
        ({"to": [f"{ANN},{BOB}"]}, False),
        ({"each": [{"email": ANN}, {"email": BOB}]}, False),
    ],
)
def test_only_one_plain_list_can_be_trimmed(body, trimmable):
    call = adapter("recipients: [body.to, body.cc, 'body.each[].email']").read(request("/send", body))
    assert (call.recipients, call.trimmable) == ([ANN, BOB], trimmable)


def test_trimming_keeps_the_other_bytes_and_can_take_the_key_off():
    generic = adapter("recipients: body.who.to, idempotency: {field: key, lasts: 1h}")
    call = generic.read(
        request("/send", b'{ "n": 1.50,"who":{"to":["A <a@x.co>","b@x.co"],"k":1}, "key": "k"}')
    )
    assert (call.key, call.dedupes_for) == ("k", HOUR)
    rest = generic.with_recipients(call, {"a@x.co"}, keep_key=False)
    assert rest.body == b'{ "n": 1.50,"who":{"to":["A <a@x.co>"],"k":1}}'
    assert json.loads(generic.with_key(generic.read(rest), KEY).body)["key"] == KEY


@pytest.mark.parametrize("name", ["to", "to[]"])
def test_a_form_is_trimmed_pair_by_pair(name):
    generic = adapter("recipients: body.to, idempotency: {field: key, lasts: 1h}")
    call = generic.read(form_request("/send", {name: [ANN, BOB], "total": "a b", "key": "k"}))
    rest = generic.with_recipients(call, {BOB}, keep_key=False)
    assert rest.body == form_request("/send", {name: BOB, "total": "a b"}).body


def test_a_key_header_is_the_callers_own_or_added_to_a_copy():
    generic = adapter("recipients: body.to, idempotency: {header: X-Key, lasts: 1h}")
    bare = generic.read(request("/send", {"to": [ANN, BOB]}))
    assert generic.with_key(bare, KEY).headers["X-Key"] == KEY
    assert "X-Key" not in bare.request.headers
    own = generic.read(request("/send", {"to": [ANN, BOB]}, headers={"x-key": "mine"}))
    assert "X-Key" not in generic.with_recipients(own, {ANN}, keep_key=False).headers
    assert generic.with_key(own, KEY).headers["X-Key"] == own.key == "mine"


def test_the_body_can_overrule_the_status():
    generic = adapter(
        rest="""error: {when: "body.ok == `false`", limited_when: "body.error == 'slow'",
                        opted_out_when: "status == `400` && body.error == 'stop'"}"""
    )
    call = generic.read(request("/send", {"to": ANN}))

    def judged(status, **body):
        return generic.judge(call, json_response(status, body))

    assert judged(200, ok=True).outcome is Outcome.SENT
    assert judged(200, ok=False).outcome is Outcome.NOT_SENT
    assert judged(500, ok=False).outcome is Outcome.UNKNOWN
    assert judged(200, ok=False, error="slow").limited
    assert judged(400, error="stop").facts == [Consent(ANN, True)]


def test_an_answer_that_cannot_be_read_is_no_proof_of_failure():
    generic = adapter(rest="error: {when: '!(body.ok)'}")
    call = generic.read(request("/send", {"to": ANN}))
    assert generic.judge(call, Response(200, Headers(), b"<html>")).outcome is Outcome.UNKNOWN
    assert generic.judge(call, json_response(200, {})).outcome is Outcome.NOT_SENT


def test_the_gateways_answers_take_the_described_shapes():
    generic = adapter(
        rest="""success: {id: 'headers."X-Id"', status: 202, headers: {X-Id: "{id}"}, body: {ok: true, n: null}},
                error: {body: {errors: [{code: "{status}", text: "No: {reason}"}]}}"""
    )
    call = generic.read(request("/send", {"to": ANN}))
    accepted = generic.accepted(call, KEY, NOW)
    assert (accepted.status, accepted.json()) == (202, {"ok": True, "n": None})
    assert generic.judge(call, accepted).provider_id == KEY
    assert generic.error(429, '"{status}"', 1).json() == {"errors": [{"code": 429, "text": 'No: "{status}"'}]}


def test_a_cancel_that_came_too_late_is_an_error():
    generic = Generic(described('{routes: {"DELETE /mail/{id}": {operation: cancel}}}'))
    call = generic.read(request("/mail/m1", method="DELETE"))
    answers = [generic.viewed(call, Unsent("m1", each, NOW, [ANN], "")) for each in ("cancelled", "unknown")]
    assert (call.reference, [each.status for each in answers]) == ("m1", [200, 409])


@pytest.mark.parametrize(
    ("proof", "secret", "header"),
    [
        ("secret_header: X-Proof", "s", "Bearer s"),
        ("signature: {header: X-Proof}", "s", "sha256=" + hmac.digest(b"s", b"{}", "sha256").hex().upper()),
        (
            'signature: {header: X-Proof, signs: "{url}.{headers.x-at}.{body}", algorithm: sha1,'
            " encoding: base64, secret_encoding: base64}",
            "whsec_cw==",
            "v1,b2xk v1," + b64encode(hmac.digest(b"s", URL.encode() + b".7.{}", "sha1")).decode(),
        ),
    ],
)
def test_a_webhook_proves_the_secret_as_described(proof, secret, header):
    generic = adapter(rest=f"webhook: {{{proof}}}")
    hook = request("/", b"{}", headers={"X-Proof": header, "X-At": "7"})
    verdicts = [generic.authenticate(hook, each, URL, NOW) for each in (secret, "dA==", "é", "")]
    assert (verdicts, generic.has_unsigned_callbacks) == ([True, False, False, False], False)


def test_a_batch_of_events_gives_replies_and_consent():
    generic = adapter(
        rest="""webhook: {events: body, id: body.id, at: body.at, contact: body.who, line: body.line,
                text: body.text, replied_when: "body.type == 'in'", opted_in_when: "body.type == 'join'"}"""
    )
    events = [
        {"id": 1, "type": "in", "who": "415-555-0123", "line": LINE, "text": "Stop", "at": NOW // 1000},
        {"id": 2, "type": "join", "who": ANN},
        {"id": 3, "type": "opened", "who": BOB, "text": "STOP"},
    ]
    event = generic.read_webhook(request("/", events))
    assert event.facts == [Replied(CONTACT, LINE, NOW), Consent(CONTACT, True, NOW), Consent(ANN, False)]
    assert (event.id, generic.has_unsigned_callbacks) == ("1,2,3", True)


def test_upstreams_share_opt_outs_only_under_one_name(tmp_path):
    upstream = "{provider: generic, url: 'http://127.0.0.1:9', account: prod"
    text = f"version: 1\nupstreams:\n  a: {upstream}}}\n  b: {upstream}}}\n  c: {upstream}, generic: {{name: a}}}}"
    a, b, c = (Generic(u.settings).scope("prod") for u in parse(text, tmp_path / "s.yaml").upstreams.values())
    assert a == c != b


@pytest.mark.parametrize(
    ("generic", "message"),
    [
        ("routes: {/send: {operation: send}}", "Write a route like `POST /emails`"),
        ("routes: {POST /send: {recipients: body.to}}", "needs `operation`"),
        (
            "routes: {POST /send: {operation: send, recipients: to}}",
            "route `POST /send`: `recipients: to` would",
        ),
        ("routes: {POST /send: {operation: send, recipients: 'body.['}}", "is not valid JMESPath"),
        ("routes: {POST /send: {operation: send, account: path.app}}", "the route has no {app}"),
        (
            "routes: {POST /send: {operation: send, fields: {upstream: body.a}}}",
            "works this field out itself",
        ),
        (
            "routes: {POST /send: {operation: send, idempotency: {lasts: 1h}}}",
            "either a `header` or a `field`",
        ),
        ("routes: {POST /send: {operation: send, idempotency: {header: K}}}", "needs `lasts`"),
        ("routes: {POST /a: {operation: send}, POST /a/: {operation: send}}", "repeats an earlier route"),
        ("routes: {POST /a: {operation: cancel, message: 'body.ids[0]'}}", "must be a plain place"),
        ("{routes: {POST /a: {operation: send, account: body.a}}, webhook: {}}", "opt-outs go by account"),
        ("error: {when: '!body.ok'}", "put brackets after the !"),
        ("success: {id: body.data.id}", "would find no id at body.data.id"),
        ("success: {body: {id: {id}}}", "braces or a comma needs quotes"),
        ("error: {body: {error: '{message}'}}", "has no placeholder {message}"),
        ("webhook: {signature: {header: S, signs: '{url}'}}", "must include {body}"),
        ("webhook: {replied_when: body.text}", "needs `contact`"),
        ("webhook: {signature: {}}", "needs `header`"),
    ],
)
def test_a_description_that_cannot_work_is_refused_at_its_line(generic, message):
    with pytest.raises(ConfigError) as error:
        described(generic if generic.startswith("{") else f"{{{generic}}}")
    (problem,) = error.value.problems
    assert (problem.line, message in problem.message) == (3, True), problem


def test_policies_are_checked_against_the_described_operations_and_fields(tmp_path):
    text = """
        version: 1
        upstreams:
          u:
            provider: generic
            url: http://127.0.0.1:9
            webhook: {token: t}
            generic:
              routes: {POST /check: {operation: verify, fields: {tenant: body.tenant}}}
              webhook: {secret_header: X-Secret}
        policies:
          p: {match: {operation: verfy}, per: tenant, rate: {max: 1, window: 1s}}
    """
    warnings = "\n".join(parse(text, tmp_path / "s.yaml").warnings)
    for expected in ("did you mean `verify`?", "no route with `operation: send`", "needs a `secret`"):
        assert expected in warnings


@pytest.mark.parametrize(
    ("target", "content"),
    [
        ("/send", b'{"to": "ann@example.com", "at": "when the sun is up", "ttl": "long"}'),
        ("/send", b'{"to": "ann@example.com", "at": {"in": 5}, "ttl": 1e999, "cc": false, "from": false}'),
        ("/send", b'{"to": "ann@example.com", "data": {"a": 1, "a": 2}, "text": "two\nlines"}'),
        ("/send?to=ann%40example.com", b'{"to": "ann@example.com"}'),
        ("/send?cc=ann%40example.com", b'{"text": "hi"}'),
    ],
)
def test_a_send_that_the_provider_may_take_is_counted_now(target, content):
    generic = adapter(
        "recipients: [body.to, body.cc, query.cc], line: body.from, send_at: body.at, lifetime: body.ttl"
    )
    call = generic.read(request(target, content))
    assert (call.recipients, call.send_at, call.lifetime) == ([ANN], None, None)


def test_a_key_that_is_repeated_inside_a_counted_field_is_refused():
    with pytest.raises(Unreadable, match="email is repeated"):
        adapter("recipients: body.to.email").read(request("/send", b'{"to": {"email": "a", "email": "b"}}'))


def test_a_form_may_name_thousands_of_recipients():
    fields = {f"to[{n}]": f"{n}@example.com" for n in range(5000)}
    assert len(adapter().read(form_request("/send", fields)).recipients) == 5000


def test_credentials_follow_a_redirect_only_to_hosts_within_a_named_domain():
    assert adapter(rest="hosts: ['*.Mail.example', eu.example]").hosts == ("*.mail.example", "eu.example")
    for host in ("*", "*.com", "*mail.example"):
        with pytest.raises(ConfigError, match="is not a host name"):
            adapter(rest=f"hosts: '{host}'")

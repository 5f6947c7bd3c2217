import gzip
import json
import socket
from urllib.parse import urlencode

import pytest
from click.testing import CliRunner

from gateway.cli.replay import command
from gateway.clock import HOUR, SECOND, rfc3339
from tests.support.clocks import START

POLICIES = """
version: 1
store: {url: "sqlite:real.db"}
upstreams:
  imessage: {provider: sendblue}
  sms: {provider: twilio}
  push: {provider: onesignal, plan: free, subscribers: auto, app_id: app, api_key: "${NEVER_SET}"}
policies:
  cap: {match: {class: news}, quota: {max: 1, window: 24h}, per: person, on_limit: {defer: 30h}}
  pace: {match: {class: paced}, rate: {max: 1, window: 10s}, on_limit: {wait: 15s}}
  streak: {match: {class: sales}, follow_up: {max: 1}, per: person}
"""
ALICE, BOB, LINE = "+14155550123", "+14155550124", "+14155550100"


def line(after, upstream, **rest):
    return json.dumps({"at": rfc3339(START + after), "upstream": upstream, **rest})


def text(after, to=ALICE, kind="", **headers):
    body = {"number": to, "from_number": LINE, "content": "Hello"}
    headers |= {"Sendgate-Class": kind}
    return line(after, "imessage", method="POST", path="/api/send-message", headers=headers, body=body)


def reply(after, content="Hi"):
    event = {"from_number": ALICE, "to_number": LINE, "content": content, "is_outbound": False}
    return line(after, "imessage", webhook=event)


@pytest.fixture
def replay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sendgate.yaml").write_text(POLICIES)

    def replay(lines, *arguments):
        (tmp_path / "traffic").write_bytes(lines if isinstance(lines, bytes) else "\n".join(lines).encode())
        return CliRunner().invoke(command, ["sendgate.yaml", "traffic", *arguments], catch_exceptions=False)

    return replay


def fates(result):
    assert result.exit_code == 0, result.output
    return [json.loads(each) for each in result.stdout.splitlines()]


def statuses(result):
    return [fate["status"] for fate in fates(result)]


def test_each_line_gets_its_final_status_in_order(replay):
    lines = [
        text(0, kind="news"),
        text(1, kind="news"),
        text(2, kind="news"),
        reply(3, "STOP x"),
        text(4, BOB),
    ]
    assert fates(replay(lines, "--json")) == [
        {"line": 1, "status": "sent", "policy": None, "sent_at": rfc3339(START)},
        {"line": 2, "status": "sent", "policy": "cap", "sent_at": rfc3339(START + 24 * HOUR)},
        {"line": 3, "status": "undeliverable", "policy": "cap", "sent_at": None},
        {"line": 4, "status": "received", "policy": None, "sent_at": None},
        {"line": 5, "status": "sent", "policy": None, "sent_at": rfc3339(START + 4)},
    ]


def test_the_summary_counts_the_recipients_that_each_policy_trimmed(replay):
    def push(*users):
        body = {"app_id": "app", "include_aliases": {"external_id": users}, "target_channel": "push"}
        return line(0, "push", path="/notifications", headers={"Sendgate-Class": "news"}, body=body)

    output = replay([push("ann", "bob"), push("ann", "bob", "cy")]).stdout
    last_column = {row[0]: row[-1] for row in map(str.split, output.splitlines()) if row}
    assert [last_column[name] for name in ("Policy", "cap", "pace")] == ["Trimmed", "2", "0"]


def test_a_wait_does_not_delay_later_lines(replay):
    found = fates(replay([*[text(0, kind="paced")] * 3, text(SECOND, BOB)], "--json"))
    assert [(fate["status"], fate["policy"], fate["sent_at"]) for fate in found] == [
        ("sent", None, rfc3339(START)),
        ("sent", "pace", rfc3339(START + 10_075)),
        ("rejected", "pace", None),
        ("sent", None, rfc3339(START + SECOND)),
    ]


def test_lines_with_equal_times_keep_their_order(replay):
    sale = text(0, kind="sales")
    result = replay([sale, sale, reply(0), sale, reply(0, "STOP"), text(0)], "--json")
    assert statuses(result) == ["sent", "rejected", "received", "sent", "received", "rejected"]


def test_a_key_is_remembered_after_the_log_is_swept(replay):
    keyed = {"Idempotency-Key": "a"}
    others = [text(HOUR, BOB)] * 2000
    assert statuses(replay([text(0, **keyed), *others, text(2 * HOUR, **keyed)], "--json"))[-1] == "replayed"


@pytest.mark.parametrize("as_text", [False, True])
def test_twilio_lines_may_be_fields_or_an_encoded_form(replay, as_text):
    encode = urlencode if as_text else dict
    send = {"path": "/2010-04-01/Accounts/AC1/Messages.json", "body": encode({"To": ALICE, "From": LINE})}
    stop = encode({"AccountSid": "AC1", "MessageSid": "SM1", "From": ALICE, "To": LINE, "Body": "STOP"})
    lines = [line(0, "sms", **send), line(1, "sms", webhook=stop), line(2, "sms", **send)]
    assert statuses(replay(lines, "--json")) == ["sent", "received", "rejected"]


def test_a_path_that_still_has_its_prefix_escapes_no_policy(replay):
    sale = text(0, kind="sales").replace('"/api', '"/imessage/api')
    assert statuses(replay([sale, sale], "--json")) == ["sent", "rejected"]


@pytest.mark.parametrize(
    "encode", [lambda s: s.encode("utf-8-sig"), lambda s: gzip.compress(s.encode("utf-16"))]
)
def test_marks_blank_lines_crlf_and_gzip_change_nothing(replay, encode):
    found = fates(replay(encode(f"{text(0)}\r\n\r\n{text(1)}\r\n"), "--json"))
    assert [(fate["line"], fate["status"]) for fate in found] == [(1, "sent"), (3, "sent")]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (text(0).encode(), "out of order"),
        (text(9).encode()[:-9], "not one JSON object"),
        (text(9).encode().replace(b"Hello", b"\xff"), "not valid UTF-8"),
        (b"[]", "not a traffic line"),
        (b'{"at": "noon", "upstream": "sms", "path": "/"}', "`at` is not a time"),
        (line(9, "sms").encode(), "needs either `path`"),
        (line(9, "imesage", path="/").encode(), "sendgate.yaml has no upstream `imesage`; did you mean"),
        (line(9, "imessage", webhook="Hello").encode(), "the body is not JSON"),
        (line(9, "sms", path="/_sendgate/call", body={"to": ALICE}).encode(), "not a traffic line"),
    ],
)
def test_a_bad_line_is_named_by_its_number_and_not_quoted(replay, bad, reason):
    result = replay(text(5).encode() + b"\n\n" + bad, "--json")
    assert (result.exit_code, result.stdout) == (1, "")
    assert f"traffic: line 3: {reason}" in result.stderr
    assert ALICE not in result.stderr


def test_a_cut_gzip_file_is_an_error(replay):
    result = replay(gzip.compress(f"{text(0)}\n{text(1)}\n".encode())[:-12])
    assert result.exit_code == 1
    assert "cannot be read from here on" in result.stderr


def test_neither_the_store_nor_the_network_is_touched(replay, tmp_path, monkeypatch):
    connections = []
    monkeypatch.setattr(socket.socket, "connect", lambda self, address: connections.append(address))
    lines = [
        line(0, "push", path="/notifications", body={"app_id": "app", "included_segments": ["All"]})
    ] * 10
    unknown, known = replay(lines), replay(lines, "--json", "--subscribers", "100")
    assert "give --subscribers" in unknown.stderr
    assert "push/volume could not be enforced on 10" in unknown.stdout
    assert statuses(known) == ["sent"] * 9 + ["rejected"]
    assert not connections
    assert {path.name for path in tmp_path.iterdir()} == {"sendgate.yaml", "traffic"}


def test_the_summary_gives_each_policys_delays_refusals_and_peak(replay):
    output = replay([*[text(0, kind="news")] * 3, reply(1)]).stdout
    assert "4 lines: 1 sent, 1 sent after a delay, 1 undeliverable, 1 webhooks received." in output
    assert "cap 1 24h 1 1 of 1" in [" ".join(row.split()) for row in output.splitlines()]


def test_against_lists_only_the_lines_that_change(replay, tmp_path):
    (tmp_path / "new.yaml").write_text(POLICIES.replace("{defer: 30h}", "reject"))
    lines = [text(0, kind="news"), text(0, kind="news"), text(1, BOB)]
    assert replay(lines, "--against", "new.yaml").stdout.splitlines()[-2:] == [
        "line 2: sent after 24h (cap) -> rejected (cap)",
        "1 line changes from sendgate.yaml to new.yaml.",
    ]
    (change,) = fates(replay(lines, "--against", "new.yaml", "--json"))
    assert (change["line"], change["status"], change["against"]["status"]) == (2, "sent", "rejected")


def test_traffic_may_be_empty_or_come_from_a_pipe(replay):
    assert fates(replay([], "--json")) == []
    assert statuses(CliRunner().invoke(command, ["sendgate.yaml", "-", "--json"], input=text(0))) == ["sent"]


def test_the_summary_counts_lines_that_match_no_route(replay):
    astray = line(0, "imessage", method="POST", path="/api/send-mesage", body={})
    assert "2 lines matched no route" in replay([astray, astray, text(0)]).stdout
    assert "no route" not in replay([text(0)]).stdout

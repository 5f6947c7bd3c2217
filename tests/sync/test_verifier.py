"""`retry.unknown: verify`, on virtual time. Whatever a test is about, nobody may get a message twice."""

import asyncio
import json
from base64 import b64encode
from urllib.parse import urlencode

import pytest
from click.testing import CliRunner

from gateway import keys
from gateway.cli import check
from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.core import Gateway
from gateway.delivery.ports import Caller
from gateway.message.record import Search
from gateway.providers.lookups import Listed, Sought
from gateway.sync.matching import Absent, Listing, conclude
from gateway.sync.verifier import MOST_RESENDS
from gateway.wire import Headers, Request
from tests.support.texting import ANN, BOB, KEYS, LINE, OTHER_LINE, message
from tests.support.virtual import virtual

ACCOUNT = "AC" + "0" * 32
SERVICE = "MG" + "1" * 32
TWILIO = {
    "Authorization": "Basic " + b64encode(f"{ACCOUNT}:token".encode()).decode(),
    "Content-Type": "application/x-www-form-urlencoded",
}
LONG_ENOUGH = HOUR
each_provider = pytest.mark.parametrize("provider", ["sendblue", "twilio"])


class Texter:
    def __init__(self, world, provider):
        self.world, self.provider, self.standin = world, provider, getattr(world, provider)

    def request(self, text="Hello", to=ANN, line=LINE, headers=None, **fields):
        if self.provider == "sendblue":
            body = json.dumps(message(to, line, content=text, **fields))
            return "POST", "/api/send-message", KEYS | (headers or {}), body.encode()
        form = {
            name: value for name, value in {"To": to, "From": line, "Body": text, **fields}.items() if value
        }
        path = f"/2010-04-01/Accounts/{ACCOUNT}/Messages.json"
        return "POST", path, TWILIO | (headers or {}), urlencode(form).encode()

    async def send(self, fault=None, *arguments, **options):
        self.faults.append(fault)
        return await self.world.request("api", *self.request(*arguments, **options))

    def send_and_never_hear(self, fault, **options):
        """Its gateway is to crash, and so will not learn that the caller has gone."""
        self.faults.append(fault)
        gateway, (method, path, headers, body) = self.world.gateway, self.request(**options)
        request = Request(method, path, "", Headers(headers), body)
        gateway.tasks.spawn(gateway.reception.handle(gateway.upstreams["api"], request, Caller()))

    def bypass(self, *arguments, **options):
        """As from the provider's dashboard."""
        assert self.standin.handle(*self.request(*arguments, **options)).status < 300

    async def record(self, answer):
        return await self.world.message(answer.headers["Sendgate-Id"])

    async def ends(self, *answers):
        await self.world.sleep(LONG_ENOUGH)
        return [(await self.record(each)).status for each in answers]

    def rows(self):
        return self.standin._listed.newest_first(self.standin.now(), 0)

    @property
    def texts(self):
        return [delivery.text for delivery in self.standin.deliveries]

    @property
    def looks(self):
        return [each for each in self.standin.requests if each.method == "GET"]


def start_verifier(gateway):
    """Without the other loops, whose every turn a test would have to sit through."""
    gateway.supervisor.start("verification", gateway.verifier.turn, woken=gateway.verifier.woken)


async def start(world, provider, rest="", retry=None, **settings):
    """`texter.faults` strike sends alone, and `texter.list_fault` every look-up."""
    settings = {
        "provider": provider,
        "timeout": "10s",
        "retry": {"unknown": "verify"} | (retry or {}),
    } | settings
    await world.start(f"upstreams:\n  api: {json.dumps(settings)}\n{rest}")
    start_verifier(world.gateway)
    texter, send = Texter(world, provider), world.send
    texter.faults, texter.list_fault = [], None

    async def with_faults(upstream, request, **options):
        is_send = request.method == "POST"
        fault = (texter.faults.pop(0) if texter.faults else None) if is_send else texter.list_fault
        texter.standin.faults.script(fault)
        return await send(upstream, request, **options)

    world.send = with_faults
    return texter


async def crash(world, down_for=0):
    old = world.gateway
    await old.stop()
    await world.sleep(down_for)
    world.gateway = Gateway(
        old.upstreams.config, old.store, old.vault, world, world, follows_store_time=False
    )
    await world.gateway.start(upkeep=False)
    start_verifier(world.gateway)
    return [each async for each in world.gateway.owners.take_over_orphans(["api"])]


async def crash_during(texter, fault, **options):
    texter.send_and_never_hear(fault, **options)
    await texter.world.sleep(SECOND)
    (orphan,) = await crash(texter.world)
    return orphan


def findings(record):
    return [step.detail for step in record.timeline if step.event == "look-up"]


@each_provider
@pytest.mark.parametrize("fault", ["error_after", "drop_after", "hang_after", "html_after"])
@virtual
async def test_a_message_that_arrived_is_found_despite_the_lists_lag(world, provider, fault):
    texter = await start(world, provider)
    texter.standin.settings.list_lag = 119
    answer = await texter.send(fault)
    assert (answer.code < 300, answer.status) == (True, "unknown")

    assert await texter.ends(answer) == ["sent"]
    record, (delivery,) = await texter.record(answer), texter.standin.deliveries
    assert (record.provider_id, record.in_doubt, record.has_request) == (delivery.id, False, False)
    assert findings(record)[-1].startswith(f"found as {delivery.id}")
    assert len(texter.looks) < 12

    path = (
        "/api/v2/messages/%s"
        if provider == "sendblue"
        else f"/2010-04-01/Accounts/{ACCOUNT}/Messages/%s.json"
    )
    viewed = await world.request("api", "GET", path % record.public_id, texter.request()[2])
    assert delivery.id in viewed.body.decode()


@each_provider
@virtual
async def test_a_message_that_never_arrived_goes_again_after_verify_for_and_is_charged_once(world, provider):
    texter = await start(world, provider, "policies: {cap: {quota: {max: 2, window: 24h}}}")
    began, answer = world.clock.now(), await texter.send("drop_before")
    assert await texter.ends(answer) == ["sent"]
    (delivery,) = texter.standin.deliveries
    assert 2 * MINUTE <= delivery.at * SECOND - began < 2 * MINUTE + 2 * SECOND
    assert [(await texter.send()).code < 300 for _ in range(2)] == [True, False]


@each_provider
@pytest.mark.parametrize("list_fault", ["error_before", "hang_before", "html_before", "throttle"])
@virtual
async def test_with_look_ups_failing_nothing_is_resent_and_they_end(world, provider, list_fault):
    texter = await start(world, provider)
    answer = await texter.send("drop_before")
    await world.sleep(119 * SECOND)  # look-ups that worked, but too early
    texter.list_fault = list_fault
    assert await texter.ends(answer) == ["unknown"]
    looks, texter.list_fault = len(texter.looks), None
    await world.sleep(DAY)
    assert (texter.texts, len(texter.looks)) == ([], looks)
    assert looks < 30
    assert (await texter.record(answer)).reason.startswith("no more look-ups: the look-up failed")


@each_provider
@virtual
async def test_a_look_up_that_began_too_early_proves_nothing(world, provider):
    texter = await start(world, provider, retry={"verify_for": "5s"})
    texter.standin.settings.list_lag = 4
    answer = await texter.send("drop_after")
    texter.standin.faults.update(latency=8)
    assert (await texter.ends(answer), texter.texts) == (["sent"], ["Hello"])


@each_provider
@pytest.mark.parametrize("arrived", [(False, False), (False, True), (True, False), (True, True)])
@pytest.mark.parametrize("gap", [0, 3, 40])
@virtual
async def test_identical_unknowns_add_up(world, provider, arrived, gap):
    texter, answers = await start(world, provider), []
    texter.standin.settings.list_lag = 119.5
    for has_arrived in arrived:
        answers.append(await texter.send("drop_after" if has_arrived else "drop_before"))
        await world.sleep(gap * SECOND)
    assert await texter.ends(*answers) == ["sent", "sent"]
    ids = {(await texter.record(each)).provider_id for each in answers}
    assert sorted(ids) == sorted(delivery.id for delivery in texter.standin.deliveries)


@pytest.mark.parametrize(("asked_at", "is_absent"), [(121 * SECOND, False), (123 * SECOND, True)])
def test_one_whose_row_a_later_twin_may_have_taken_waits_for_the_twins_own(asked_at, is_absent):
    sought = Sought(recipient=ANN, text="ok", whole="ok", can_be_absent=True)
    listing = Listing([Listed(id="a", recipient=ANN, texts=["ok"], created=0)], asked_at, 0, True, [])
    owners = {"a": Search(3 * SECOND, 3 * SECOND)}
    assert (conclude(sought, Search(0, 0), listing, owners, [], 2 * MINUTE) == Absent()) == is_absent


@each_provider
@virtual
async def test_a_row_that_is_another_of_ours_is_no_match(world, provider):
    texter = await start(world, provider)
    answers = [await texter.send(), await texter.send("drop_before"), await texter.send()]
    assert (await texter.ends(*answers), len(texter.texts)) == (["sent"] * 3, 3)


@each_provider
@virtual
async def test_nor_is_the_row_of_one_whose_answer_is_on_its_way(world, provider):
    texter = await start(world, provider)
    lost = await texter.send("drop_before")
    texter.standin.faults.update(latency=9)
    slow = asyncio.create_task(texter.send())
    await world.sleep(10)
    send = world.send

    async def quick_lists(upstream, request, **options):
        texter.standin.faults.update(latency=0)
        return await send(upstream, request, **options)

    world.send = quick_lists
    assert (await texter.ends(lost, await slow), len(texter.texts)) == (["sent"] * 2, 2)


@virtual
async def test_two_that_the_list_cannot_tell_apart_both_stay_unknown(world):
    texter = await start(world, "twilio")
    answers = [
        await texter.send("drop_before", MediaUrl="https://example.com/a.png"),
        await texter.send("drop_after", MediaUrl="https://example.com/b.png"),
    ]
    assert (await texter.ends(*answers), len(texter.texts)) == (["unknown"] * 2, 1)


@each_provider
@pytest.mark.parametrize(
    ("other", "earlier_by", "end"),
    [
        ({"text": "Something else entirely"}, 0, "sent"),
        ({"to": BOB}, 0, "sent"),
        ({}, 10 * MINUTE, "sent"),
        ({}, MINUTE, "unknown"),
        ({"line": OTHER_LINE}, 0, "unknown"),
        ({"text": "Hello!!"}, 0, "unknown"),
    ],
)
@virtual
async def test_a_message_from_elsewhere_is_no_match_and_a_like_one_is_a_doubt(
    world, provider, other, earlier_by, end
):
    texter = await start(world, provider)
    texter.bypass(**other)
    await world.sleep(earlier_by)
    answer = await texter.send("drop_before")
    assert (await texter.ends(answer), len(texter.texts)) == ([end], 2 if end == "sent" else 1)


@pytest.mark.parametrize(
    ("sent", "listed", "end"),
    [
        ({"text": "Hello"}, {"body": "Sent from your Twilio trial account - Hello"}, "sent"),
        ({"text": "It\u2019s here\u2026"}, {"body": "It's here..."}, "sent"),
        (
            {"text": "See https://a.example/long", "ShortenUrls": "true"},
            {"body": "See https://s.example/x"},
            "sent",
        ),
        ({"text": "https://a.example/long"}, {"body": "https://s.example/x"}, "unknown"),
        ({"text": "Hello"}, {"body": ""}, "unknown"),
        ({"text": "", "ContentSid": "HX" + "0" * 32}, {"body": "Your order has shipped"}, "unknown"),
        ({"line": "", "MessagingServiceSid": SERVICE}, {"from": None, "status": "accepted"}, "sent"),
        ({}, {"status": "undelivered", "error_code": 30007}, "sent"),
        ({}, {"date_created": "soon"}, "unknown"),
        ({"AddressRetention": "obfuscate"}, {"to": "+1415200XXXX"}, "unknown"),
        ({"to": "+5215512345678"}, {"to": "+525512345678"}, "unknown"),
    ],
)
@virtual
async def test_what_twilio_rewrites_is_never_sent_again(world, sent, listed, end):
    texter = await start(world, "twilio")
    answer = await texter.send("drop_after", **sent)
    texter.rows()[0].update(listed)
    assert (await texter.ends(answer), len(texter.texts)) == ([end], 1)


@virtual
async def test_a_row_that_sendblue_calls_an_error_is_left_to_an_operator(world):
    texter = await start(world, "sendblue")
    answer = await texter.send("drop_after")
    texter.rows()[0].update(status="ERROR", error_code=10002)
    assert (await texter.ends(answer), len(texter.texts)) == (["unknown"], 1)
    assert "lists it as ERROR" in (await texter.record(answer)).reason


@each_provider
@pytest.mark.parametrize(("ahead", "end"), [(-1200, "sent"), (1200, "sent"), (-7200, "unknown")])
@virtual
async def test_the_providers_clock_may_be_off(world, provider, ahead, end):
    texter = await start(world, provider)
    texter.standin.now = lambda: world.clock.now() / 1000 + ahead
    answer = await texter.send("drop_after")
    assert (await texter.ends(answer), len(texter.texts)) == ([end], 1)


@pytest.mark.parametrize(
    ("provider", "others", "end"),
    [("sendblue", 250, "sent"), ("twilio", 1100, "sent"), ("sendblue", 1100, "unknown")],
)
@virtual
async def test_every_page_is_read_and_too_many_are_a_doubt(world, provider, others, end):
    texter = await start(world, provider, retry={"verify_for": "2s", "give_up_after": "3s"})
    texter.standin.settings.plan = "unlimited"
    if provider == "twilio":  # which lists the newest first
        answer = await texter.send("drop_after")
    for number in range(others):
        texter.bypass(f"other{number}")
    if provider == "sendblue":
        answer = await texter.send("drop_after")
    assert (await texter.ends(answer), texter.texts.count("Hello")) == ([end], 1)


@each_provider
@virtual
async def test_an_attempt_that_the_provider_is_slow_to_act_on_is_found(world, provider):
    texter = await start(world, provider)
    answer = await texter.send("drop_before")
    await world.sleep(100 * SECOND)
    texter.bypass()
    assert (await texter.ends(answer), len(texter.texts)) == (["sent"], 1)


@each_provider
@pytest.mark.parametrize(("retry", "attempts"), [({}, 1 + MOST_RESENDS), ({"attempts": 2}, 2)])
@virtual
async def test_resends_are_bounded(world, provider, retry, attempts):
    texter = await start(world, provider, retry=retry)
    texter.faults += ["drop_before"] * 20
    answer = await texter.send()
    assert await texter.ends(answer) == ["failed"]
    assert (await texter.record(answer)).attempts == attempts


@pytest.mark.parametrize(
    ("headers", "rest", "end"),
    [
        (
            {"Sendgate-Expires": "3m"},
            "policies: {slow: {rate: {max: 1, window: 5m}, on_limit: {defer: 1h}}}",
            "undeliverable",
        ),
        ({}, "policies: {slow: {rate: {max: 1, window: 24h}}}", "failed"),
    ],
)
@virtual
async def test_a_resend_keeps_to_its_expiry_and_to_the_policies(world, headers, rest, end):
    texter = await start(world, "sendblue", rest)
    answer = await texter.send("drop_before", headers=headers)
    assert (await texter.ends(answer), texter.texts) == ([end], [])


@pytest.mark.parametrize(
    "expiry",
    [
        {"headers": {"Sendgate-Class": "otp"}},
        {"headers": {"Sendgate-Expires": "1m"}},
        {"ValidityPeriod": "90"},
    ],
)
@pytest.mark.parametrize(
    ("fault", "end", "texts"), [("drop_before", "failed", []), ("drop_after", "sent", ["Hello"])]
)
@virtual
async def test_a_caller_gets_the_error_if_a_resend_would_come_too_late(world, expiry, fault, end, texts):
    texter = await start(world, "twilio", "classes: {otp: {expires: 2m}}")
    answer = await texter.send(fault, **expiry)
    assert (answer.code, answer.status) == (502, "unknown")
    assert (await texter.ends(answer), texter.texts) == ([end], texts)


@virtual
async def test_a_made_up_account_is_looked_in_like_a_real_one(world):
    texter = await start(world, "twilio")
    method, path, *rest = texter.request()
    texter.faults.append("drop_after")
    answer = await world.request("api", method, path.replace(ACCOUNT, "AC123"), *rest)
    assert await texter.ends(answer) == ["sent"]


@pytest.mark.parametrize("action", ["settle", "retry", "erase"])
@virtual
async def test_what_an_operator_does_ends_the_search(world, action):
    texter = await start(world, "sendblue")
    message_id = (await texter.send("drop_before")).headers["Sendgate-Id"]
    await world.sleep(30 * SECOND)
    match action:
        case "settle":
            await world.operator.settle(message_id, sent=False)
        case "retry":
            await world.operator.retry(message_id, ignore_limits=False)
        case "erase":
            await world.gateway.erasure.erase(ANN)
    looks = len(texter.looks)
    await world.sleep(LONG_ENOUGH)
    assert (len(texter.texts), len(texter.looks)) == (action == "retry", looks)
    assert not await world.gateway.store.count(keys.searches("api"))


@each_provider
@pytest.mark.parametrize("fault", ["hang_before", "hang_after"])
@virtual
async def test_it_works_after_a_crash(world, provider, fault):
    texter = await start(world, provider)
    orphan = await crash_during(texter, fault)
    await world.sleep(20 * SECOND)
    await crash(world)
    await world.sleep(LONG_ENOUGH)
    assert ((await world.message(orphan.id)).status, texter.texts) == ("sent", ["Hello"])


@pytest.mark.parametrize(("fault", "end"), [("drop_after", "sent"), ("drop_before", "failed")])
@virtual
async def test_after_two_days_down_it_is_still_looked_for_but_too_late_to_send(world, fault, end):
    texter = await start(world, "sendblue")
    answer = await texter.send(fault)
    await crash(world, 2 * DAY)
    assert (await texter.ends(answer), len(texter.texts)) == ([end], end == "sent")


@pytest.mark.parametrize("headers", [{"Idempotency-Key": "k"}, {"X-Stainless-Retry-Count": "1"}, {}])
@pytest.mark.parametrize("fault", ["hang_before", "hang_after"])
@pytest.mark.parametrize("after", [0, 100 * SECOND, 150 * SECOND])
@virtual
async def test_a_caller_who_heard_nothing_and_the_gateway_do_not_both_resend(world, headers, fault, after):
    texter = await start(world, "sendblue")
    orphan = await crash_during(texter, fault, headers=headers)
    await world.sleep(after)
    answer = await texter.send(headers=headers)
    assert (answer.code, answer.status) == (200, "replayed")
    assert answer.headers["Sendgate-Id"] == orphan.id
    assert (await texter.ends(answer), texter.texts) == (["sent"], ["Hello"])


@pytest.mark.parametrize("second", [None, "drop_after"])
@virtual
async def test_a_bare_retry_that_passed_for_a_new_message_is_not_followed_by_a_resend(world, second):
    texter = await start(world, "sendblue")
    texter.send_and_never_hear("hang_before")
    await world.sleep(SECOND)
    again = await texter.send(second)  # at a gateway that cannot know yet that the first one's is dead
    (orphan,) = await crash(world)
    assert (await texter.ends(again), texter.texts) == (["sent"], ["Hello"])
    assert (await world.message(orphan.id)).status == "failed"


@pytest.mark.parametrize("frozen_for", [5 * SECOND, MINUTE, 10 * MINUTE])
@pytest.mark.parametrize("lag", [0, 28])  # which decides whose look-up first sees the row
@virtual
async def test_a_gateway_that_was_only_frozen_leaves_the_count_right(world, frozen_for, lag):
    texter = await start(world, "sendblue")
    texter.standin.settings.list_lag = lag
    lost, send = await texter.send("drop_before"), world.send

    async def frozen(*arguments, **options):
        world.send = send
        response = await send(*arguments, **options)
        await world.sleep(frozen_for)
        return response

    world.send, parts = frozen, world.gateway
    twin = asyncio.create_task(texter.send())
    await world.sleep(500)
    (held,) = await parts.store.members(keys.log("api", "sending"), limit=9)
    await parts.store.transact(lambda tx: parts.owners.take_over(tx, parts.journal.load(tx, held)))
    answers = [lost, await twin]
    assert (await texter.ends(*answers), len(texter.texts)) == (["sent"] * 2, 2)
    assert len({(await texter.record(each)).provider_id for each in answers}) == 2


@each_provider
@virtual
async def test_a_look_up_uses_the_upstreams_credentials_or_the_messages_own(world, provider):
    clients = "clients: {app: {token: a-token-of-some-length}}"
    texter = await start(world, provider, clients, credentials={"id": ACCOUNT, "secret": "real"})
    texter.standin.settings.api_key = "real"
    answer = await texter.send("drop_after", headers={"Sendgate-Token": "a-token-of-some-length"})
    assert await texter.ends(answer) == ["sent"]


async def report_status(texter):
    webhook = texter.standin.status_webhook(texter.standin.deliveries[0].id)
    upstream, request = (
        texter.world.gateway.upstreams["api"],
        Request("POST", "", "", Headers(webhook.headers), webhook.body),
    )
    await texter.world.gateway.webhooks.record(upstream, upstream.adapter.read_webhook(request))


@each_provider
@virtual
async def test_a_status_webhook_settles_it_before_the_list_would(world, provider):
    texter = await start(world, provider, webhook={"secret": "sandbox-secret"})
    texter.standin.settings.list_lag = 86_400
    answer = await texter.send("drop_after")
    await world.sleep(70 * SECOND)
    await report_status(texter)
    await world.sleep(SECOND)
    record = await texter.record(answer)
    assert (record.status, record.receipt) == ("sent", "delivered")


@virtual
async def test_a_message_that_a_webhook_named_and_was_then_deleted_is_not_sent_again(world):
    texter = await start(world, "sendblue", webhook={"secret": "sandbox-secret"})
    answer = await texter.send("drop_after")
    await report_status(texter)
    texter.rows()[0].clear()
    assert (await texter.ends(answer), texter.texts) == (["unknown"], ["Hello"])


@virtual
async def test_look_ups_yield_to_clients(world):
    limit = (
        "policies: {lists: {match: {operation: list}, rate: {max: 1, window: 10s}, on_limit: {wait: 59s}}}"
    )
    texter = await start(world, "sendblue", limit)
    clients = asyncio.gather(*(world.request("api", "GET", "/api/v2/messages", KEYS) for _ in range(5)))
    answer = await texter.send("drop_after")
    assert {each.code for each in await clients} == {200}
    assert not any("number=" in each.target for each in texter.looks)
    assert await texter.ends(answer) == ["sent"]


@virtual
async def test_a_found_message_teaches_its_line(world):
    texter = await start(world, "sendblue")
    answer = await texter.send("drop_after", line="")
    await texter.ends()
    assert (await texter.record(answer)).fields["line"] == LINE


@virtual
async def test_an_answer_that_is_not_a_list_is_no_proof(world):
    texter = await start(world, "sendblue")
    answer = await texter.send("drop_before")
    texter.standin._listing = lambda request, document: texter.standin._signal(request)
    assert (await texter.ends(answer), texter.texts) == (["unknown"], [])


@pytest.mark.parametrize(("fault", "end"), [("drop_after", "sent"), ("drop_before", "unknown")])
@pytest.mark.parametrize(
    "content",
    [
        {"from": "a@example.com", "subject": "Hi", "body": "Hello"},
        {"transactional_message_id": 3},
        {"transactional_message_id": "3"},
    ],
)
@virtual
async def test_customerio_can_prove_only_that_it_was_sent(world, fault, end, content):
    texter = await start(world, "customerio")
    texter.faults.append(fault)
    headers = {"Authorization": "Bearer key", "Content-Type": "application/json"}
    body = json.dumps(content | {"to": "ann@example.com", "identifiers": {"id": "a/1"}}).encode()
    answer = await world.request("api", "POST", "/v1/send/email", headers, body)
    assert answer.code == 502
    assert (await texter.ends(answer), len(texter.texts)) == ([end], end == "sent")


@each_provider
@virtual
async def test_a_file_without_verify_asks_nothing_and_stores_nothing_more(world, provider):
    texter = await start(world, provider, retry={"unknown": "keep"})
    answer = await texter.send("drop_after")
    assert (answer.code, await texter.ends(answer), texter.looks) == (502, ["unknown"], [])
    assert (await texter.record(answer)).search is None


@virtual
async def test_the_application_is_not_told_unknown_while_the_gateway_may_yet_resend(world):
    notify = 'notify: {url: "http://127.0.0.1:9/events", secret: a-secret-that-is-long-enough}'
    texter, told = await start(world, "sendblue", notify), []
    world.gateway.supervisor.cancel("notifications")
    world.gateway.journal.on_notification = lambda: told.append(world.clock.now())
    began = world.clock.now()
    await texter.send("drop_before")
    texter.list_fault = "error_before"
    await texter.ends()
    assert [at - began > 17 * MINUTE for at in told] == [True]


@pytest.mark.parametrize(
    ("provider", "retry", "said"),
    [
        ("twilio", "{unknown: verify}", ""),
        ("twilio", "{unknown: verify, verify_for: 5s}", "is sent twice"),
        ("twilio", "{unknown: verify, verify_for: 1h}", "too late to send again"),
        ("sendblue", "{unknown: verify, attempts: 1}", "no attempt"),
        ("sendblue", "{verify_for: 5m}", "does nothing without"),
        ("customerio", "{unknown: verify}", "sends nothing again"),
        ("onesignal", "{unknown: verify}", "knows none for onesignal"),
    ],
)
def test_check_says_where_verify_cannot_work(tmp_path, provider, retry, said):
    (path := tmp_path / "sendgate.yaml").write_text(
        f"version: 1\nupstreams:\n  api: {{provider: {provider}, retry: {retry}}}\n"
    )
    result = CliRunner().invoke(check.command, [str(path)])
    assert result.exit_code == (provider == "onesignal")
    assert (said or "0 warnings") in result.output

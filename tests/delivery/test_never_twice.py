"""One client keeps asking for one message, while anything that can go wrong does, in any order."""

import asyncio
import itertools
import json

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from gateway import keys
from gateway.clock import MINUTE, SECOND
from gateway.core import Gateway
from gateway.delivery.ports import Caller
from gateway.simulation import virtual_time
from gateway.store.sqlite import SqliteStore
from gateway.upkeep import HEARTBEAT_LASTS
from gateway.wire import Headers, Request
from tests.support.calls import push_request
from tests.support.texting import ANN, KEYS, message
from tests.support.virtual import World

FILE = """
upstreams:
  api: {provider: %s, timeout: 5s, retry: {attempts: 3, backoff: {fixed: 1s}, hold: 5s%s}}
policies:
  pace: {rate: {max: 1, window: 1s}, on_limit: {wait: 2s}}
"""
VERIFY, LIST_LAG = ", unknown: verify, verify_for: 4s", 3.4
FAULTS = ("error_before", "error_after", "drop_after", "hang_before", "hang_after", "throttle", "unavailable")
TAKEN = ("sent", "replayed", "deferred", "undeliverable")


@pytest.fixture(autouse=True)
def no_sweeps(monkeypatch):
    """They would be most of the work of each idle second."""
    monkeypatch.setattr(SqliteStore, "sweep", lambda store: asyncio.sleep(0))


class Retrying(RuleBasedStateMachine):
    """`tells` is how the client shows that a request is a retry: by a key, by its SDK's marker, or not at all."""

    def __init__(self, provider, tells, verifies=False, fleet=2):
        super().__init__()
        self.verifies = verifies
        self.tells, self.runner, self.world = tells, virtual_time.runner(), World()
        self.requests, self.asked_at, self.errors = [], 0, []
        self.runner.get_loop().set_exception_handler(lambda _, error: self.errors.append(error))
        self.runner.run(self.world.start(FILE % (provider, VERIFY * verifies)))
        self.provider = getattr(self.world, provider)
        self.provider.faults.update(latency=0.5)
        self.world.sendblue.settings.list_lag = LIST_LAG
        self.world.gateway.store.shared = True
        # A gateway cannot know of a hang-up at another before the store does, so a bare client stays with one.
        self.gateways = [self.runner.run(self.launch()) for _ in range(fleet if tells else 1)]
        self.runner.run(self.world.gateway.stop())

    async def launch(self):
        first = self.world.gateway
        gateway = Gateway(
            first.upstreams.config, first.store, first.vault, self.world, self.world, follows_store_time=False
        )
        await gateway.start()
        return gateway

    def request(self):
        if self.provider is self.world.onesignal:
            method, path, headers, body = push_request("ann")
        else:
            method, path, headers, body = "POST", "/api/send-message", KEYS, json.dumps(message(ANN)).encode()
        told = {
            "key": {"Idempotency-Key": "k"},
            "marker": {"X-Stainless-Retry-Count": str(len(self.requests))},
        }
        return Request(method, path, "", Headers(headers | told.get(self.tells, {})), body)

    def waiting(self):
        return [each for each in self.requests if not each[0].done() and not each[1].is_gone]

    def heard(self):
        results = [task.result() for task, caller, _ in self.requests if task.done() and not caller.is_gone]
        # To an SDK, an unknown message that the gateway will settle is one that has been queued.
        return [
            "deferred" if r.status == "unknown" and r.response.status < 300 else r.status for r in results
        ]

    def would_retry(self):
        if self.tells == "key":
            return True
        is_in_time = not self.requests or self.world.clock.now() - self.asked_at < MINUTE
        return is_in_time and not self.waiting() and not set(self.heard()).intersection(TAKEN)

    @precondition(would_retry)
    @rule(which=st.integers(0, 1), then=st.sampled_from([None, 0, 1, 300, 600]))
    def arrive(self, which, then):
        gateway, caller = self.gateways[which % len(self.gateways)], Caller()

        async def arrive():
            return gateway.tasks.spawn(
                gateway.reception.handle(gateway.upstreams["api"], self.request(), caller)
            )

        self.requests.append((self.runner.run(arrive()), caller, gateway))
        self.asked_at = self.world.clock.now()
        if then is not None:
            self.pass_time(then)

    @precondition(waiting)
    @rule(which=st.integers(0, 3))
    def hang_up(self, which):
        async def hang_up(caller):
            if any(caller is each[1] for each in self.waiting()):
                caller.hang_up()

        self.runner.run(hang_up(self.waiting()[which % len(self.waiting())][1]))

    @rule(span=st.sampled_from([0, 1, 300, 600, 1100, 3 * SECOND, 12 * SECOND]))
    def pass_time(self, span):
        self.runner.run(self.world.sleep(span))

    @rule(fault=st.sampled_from(FAULTS))
    def provider_fails(self, fault):
        self.provider.faults.script(fault)

    @rule()
    def network_comes_or_goes(self):
        self.world.refuses_connections = not self.world.refuses_connections

    # An answer that is lost in a crash looks, for a bare request, like one that arrived.
    @precondition(lambda self: self.tells and self.requests)
    @rule(which=st.integers(0, 1))
    def crash(self, which):
        async def crash(gateway):
            for task, caller, owner in self.requests:
                caller.is_gone |= owner is gateway and not task.done()
            await gateway.stop()
            beat = keys.heartbeat(gateway.name)  # which a killed gateway leaves behind
            await gateway.store.transact(lambda tx: tx.put(beat, b"alive", tx.now + HEARTBEAT_LASTS))
            return await self.launch()

        self.gateways[which] = self.runner.run(crash(self.gateways[which]))

    @invariant()
    def never_twice(self):
        assert len(self.provider.deliveries) <= 1
        assert self.provider.deliveries or "sent" not in self.heard()
        assert not self.errors

    def teardown(self):
        async def finish():
            self.world.refuses_connections = False
            await self.world.sleep(25 * SECOND)
            unanswered = self.waiting()
            for gateway in self.gateways:
                await gateway.stop()
            await self.world.gateway.store.close()
            return unanswered

        with self.runner:
            assert not self.runner.run(finish())
            self.never_twice()


@pytest.mark.parametrize(("provider", "tells"), [("sendblue", "marker"), ("sendblue", ""), ("onesignal", "")])
def test_every_way_that_two_requests_can_go_leaves_a_third_harmless(provider, tells):
    ends = [(6 * SECOND, None), (None, "hang up"), (0, "hang up"), (300, "hang up")] + [
        (300, "crash")
    ] * bool(tells)
    ways = list(itertools.product([None, "drop_after", "throttle"], ends))
    for first, second, pause in itertools.product(ways, ways, [0, 1100]):
        client = Retrying(provider, tells, fleet=1)
        for fault, (then, end) in (first, second, ways[0]):
            if client.would_retry():
                client.provider.faults.update(upcoming=[fault] * 3)
                client.arrive(0, then)
                if end == "crash":
                    client.crash(0)
                elif end and client.waiting():
                    client.hang_up(0)
                client.pass_time(pause)
        client.teardown()


@pytest.mark.parametrize(
    ("provider", "tells"),
    [("sendblue", "key"), ("sendblue", "marker"), ("sendblue", ""), ("onesignal", "key"), ("onesignal", "")],
)
def test_a_message_is_delivered_at_most_once_however_it_is_retried(provider, tells):
    run_state_machine_as_test(
        lambda: Retrying(provider, tells), settings=settings(max_examples=50, stateful_step_count=30)
    )


@pytest.mark.parametrize("tells", ["key", "marker", ""])
def test_with_verify_the_caller_and_the_gateway_never_both_resend(tells):
    run_state_machine_as_test(
        lambda: Retrying("sendblue", tells, verifies=True),
        settings=settings(max_examples=15, stateful_step_count=30),
    )


@pytest.mark.parametrize("tells", ["key", "marker", ""])
@pytest.mark.parametrize("fault", ["error_before", "drop_after", "hang_before", "hang_after"])
def test_with_verify_it_is_delivered_once_whenever_its_caller_retries(tells, fault):
    for end, pause in itertools.product(["hang up", "crash"][: 1 + bool(tells)], range(0, 24, 5)):
        client = Retrying("sendblue", tells, verifies=True)
        client.provider_fails(fault)
        client.arrive(0, 300)
        client.crash(0) if end == "crash" else client.hang_up(0)
        client.pass_time(pause * SECOND)
        client.arrive(1, None)
        client.teardown()
        assert len(client.provider.deliveries) == 1

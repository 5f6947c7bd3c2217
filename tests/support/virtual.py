"""The real delivery code in front of the sandbox's stand-ins, on a virtual clock: a month takes a moment."""

import asyncio
import functools
import inspect
import random
from dataclasses import replace
from pathlib import Path

from gateway.admin.operator import Operator
from gateway.clock import SECOND
from gateway.config import parse
from gateway.core import Gateway
from gateway.delivery.ports import Caller, NeverSent, NoAnswer, RequestObserver
from gateway.proxy.headers import explain
from gateway.sandbox import CustomerIO, Email, OneSignal, Sendblue, Twilio
from gateway.simulation import virtual_time
from gateway.store import open_store
from gateway.store.vault import Vault
from gateway.wire import Headers, Request, Response
from tests.support.calls import Answer, push_request
from tests.support.clocks import START
from tests.support.rig import policy_file


class World(RequestObserver):
    """Each upstream reaches its provider's stand-in, whatever its `url`. Their faults all work."""

    def __init__(self):
        self.gateway = None
        self.refuses_connections = False
        self.ends = []  # each message that was deferred or came to an end, in order

    async def start(self, text, at=START):
        self.clock = virtual_time.clock(at)
        self.onesignal, self.sendblue, self.customerio, self.twilio, self.generic = (
            kind(lambda: self.clock.now() / 1000) for kind in (OneSignal, Sendblue, CustomerIO, Twilio, Email)
        )
        config = self._parse(text)
        store = await open_store(replace(config.store, url="sqlite::memory:"), self.clock)
        self.gateway = Gateway(config, store, Vault(b"test"), self, self, rng=random.Random(1))
        parts = self.gateway
        self.operator = Operator(
            store, parts.journal, parts.ids, parts.room, self, parts.catalog, parts.upstreams
        )
        await self.gateway.start(upkeep=False)
        await self.gateway.upkeep.follow_policies()

    async def reload(self, text):
        self.gateway.configure(self._parse(text))
        await self.gateway.upkeep.follow_policies()

    async def sleep(self, span):
        await asyncio.sleep(span / SECOND)

    async def sleep_until(self, moment):
        await self.sleep(moment - self.clock.now())

    async def request(self, upstream, method, target, headers, body=b""):
        path, _, query = target.partition("?")
        upstream, caller = self.gateway.upstreams[upstream], Caller()
        handling = self.gateway.tasks.spawn(
            self.gateway.reception.handle(
                upstream, Request(method, path, query, Headers(headers), body), caller
            )
        )
        try:
            result = await asyncio.shield(handling)
        except asyncio.CancelledError:  # is how a test hangs up
            caller.hang_up()
            raise
        explain(result, self.clock.now())
        return Answer(result.response.status, result.response.headers, result.response.body)

    async def push(self, *users, **options):
        return await self.request("push", *push_request(*users, **options))

    async def message(self, message_id):
        return await self.gateway.store.transact(lambda tx: self.gateway.journal.load(tx, message_id))

    def settled(self, message):
        self.ends.append(message)

    async def send(self, upstream, request, *, stream, may_write):
        if self.refuses_connections or not may_write():
            raise NeverSent("could not connect")
        standin = getattr(self, upstream.provider)
        fault = standin.faults.draw(request.path)
        await asyncio.sleep(standin.faults.arrival_delay())
        target = f"{request.path}?{request.query}" if request.query else request.path
        status, headers, body = standin.handle(request.method, target, request.headers, request.body, fault)
        if fault and fault.startswith("hang"):
            await self.sleep(upstream.timeout)
            raise NoAnswer("no answer came in time", timed_out=True)
        await asyncio.sleep(standin.faults.latency)
        if fault and fault.startswith("drop"):
            raise NoAnswer("the connection closed before an answer")
        return Response(status, Headers(headers), body)

    def _parse(self, text):
        return parsed(text)


@functools.lru_cache(maxsize=8)
def parsed(text):
    return parse(policy_file(text), Path("/nowhere/sendgate.yaml"), {"SANDBOX": "http://127.0.0.1:9"})


def virtual(test):
    """Runs `async def test(world, ...)` on virtual time."""

    @functools.wraps(test)
    def run(**fixtures):
        async def main():
            world, failures = World(), []
            asyncio.get_running_loop().set_exception_handler(lambda loop, context: failures.append(context))
            try:
                await test(world, **fixtures)
            finally:
                if world.gateway:
                    await world.gateway.stop()
                    await world.gateway.store.close()
            assert not failures

        virtual_time.run(main())

    signature = inspect.signature(test)
    run.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    del run.__wrapped__
    return run

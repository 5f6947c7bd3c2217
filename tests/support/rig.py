"""A gateway and the sandbox, both on real sockets in this process, sharing one clock that tests can move on."""

import asyncio
import textwrap
from contextlib import AsyncExitStack
from dataclasses import replace

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway.cli.service import Service
from gateway.clock import Clock
from gateway.config import load
from gateway.sandbox import Sandbox
from tests.support.calls import Answer, push_request


def policy_file(text, *, store=None):
    """`text` with what every test needs before it. Write the sandbox's address as `${SANDBOX}`."""
    text = textwrap.dedent(text)
    defaults = {"version": "1", "listen": "127.0.0.1:0", "admin": '{listen: "127.0.0.1:0"}'}
    if store:
        defaults["store"] = f'{{url: "{store.url}", namespace: "{store.namespace}", timeout: 10s}}'
    given = {line.partition(":")[0] for line in text.splitlines()}
    return "".join(f"{key}: {value}\n" for key, value in defaults.items() if key not in given) + text


async def until(condition, timeout=30):
    """Poll a function, plain or async, until it gives something true, and return that."""
    async with asyncio.timeout(timeout):
        while True:
            value = condition()
            if value := await value if asyncio.iscoroutine(value) else value:
                return value
            await asyncio.sleep(0.01)


class Client:
    """Talks to a running gateway at `url` and `admin_url`."""

    async def request(self, method, path, **options):
        async with self.http.request(method, self.url + path, **options) as response:
            return Answer(response.status, response.headers, await response.read())

    async def admin(self, method, path, **options):
        async with self.http.request(method, self.admin_url + path, **options) as response:
            return Answer(response.status, response.headers, await response.read())

    async def push(self, *users, **options):
        """A OneSignal send through the upstream `push`."""
        method, path, headers, body = push_request(*users, **options)
        return await self.request(method, f"/push{path}", headers=headers, data=body)

    async def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        families = text_string_to_metric_families((await self.admin("GET", "/metrics")).body.decode())
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


class Rig(Client):
    def __init__(self, folder, clock, sandbox, http):
        self.path = folder / "sendgate.yaml"
        self.clock = clock
        self.sandbox = sandbox
        self.http = http
        self.environ = {"SANDBOX": sandbox.url}
        self.store = None
        self._running = AsyncExitStack()

    async def start(self, text=None):
        if text:
            self.path.write_text(policy_file(text, store=self.store))
        config = load(self.path, self.environ)
        assert all(
            u.url.partition("://")[2].startswith(("127.", "localhost")) for u in config.upstreams.values()
        )
        service = Service(
            replace(config, drain=min(config.drain, 500)), clock=self.clock, environ=self.environ
        )
        self.service = await self._running.enter_async_context(service)
        self.url, self.admin_url, self.gateway = service.url, service.admin_url, service.gateway
        await self._policies_followed()
        return self

    async def _policies_followed(self):
        """New policies have the outbox judged again, which must not catch what the test defers next."""
        upkeep = self.gateway.upkeep
        await until(lambda: upkeep.followed is self.gateway.upstreams.config or not upkeep.store_is_up)

    async def stop(self):
        await self._running.aclose()

    async def restart(self, text=None):
        await self.stop()
        await self.start(text)

    async def reload(self, text):
        self.path.write_text(policy_file(text, store=self.store))
        await self.service.reload()
        await self._policies_followed()

    def advance(self, span):
        self.clock.set(self.clock.now() + span)
        self.gateway.outbox.wake()
        self.gateway.verifier.woken.set()


@pytest.fixture
async def rig(tmp_path):
    """On SQLite, not yet started."""
    clock = Clock()
    connector = aiohttp.TCPConnector(limit=0)
    async with (
        Sandbox(lambda: clock.now() / 1000) as sandbox,
        aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar()) as http,
    ):
        rig = Rig(tmp_path, clock, sandbox, http)
        yield rig
        await rig.stop()


@pytest.fixture
async def rig_on_each_store(rig, store_settings):
    rig.store = store_settings
    return rig

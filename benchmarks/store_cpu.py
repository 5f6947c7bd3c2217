"""Valkey's own CPU for a message: an admission and a settlement, with the throughput benchmark's policies.

The gateway runs in this process, with no HTTP and a provider that answers at once. So the server has its core to
itself while it works, and each batch holds exactly the sends that are made at once.
"""

import asyncio
import tempfile
import textwrap
import uuid
from pathlib import Path
from statistics import median

import click
import uvloop

from benchmarks.harness import CREDENTIAL, POLICIES, send_body
from gateway.clock import Clock
from gateway.config import parse
from gateway.core import Gateway
from gateway.delivery.ports import Caller, RequestObserver
from gateway.store import open_store
from gateway.store.vault import Vault
from gateway.wire import Headers, Request, Response
from tests.support.valkey import Valkey

SENDS_IN_A_ROUND = 1024


class Provider:
    async def send(self, *_: object, **__: object) -> Response:
        return Response(200, Headers({}), b'{"id":"%s"}' % str(uuid.uuid4()).encode())


async def measure(server: Valkey, at_once: int, rounds: int) -> list[float]:
    text = f"version: 1\nstore: {{url: '{server.url}', timeout: 30s}}{textwrap.dedent(POLICIES)}"
    config = parse(text, server.folder / "sendgate.yaml", {"PROVIDER": "http://127.0.0.1:9"})
    store = await open_store(config.store, Clock())
    gateway = Gateway(config, store, Vault(b"benchmark"), Provider(), RequestObserver())
    await gateway.start(upkeep=False)

    async def send() -> None:
        request = Request("POST", "/notifications", "", Headers(CREDENTIAL), send_body(uuid.uuid4().hex))
        result = await gateway.reception.handle(gateway.upstreams["push"], request, Caller())
        if result.status != "sent":
            raise SystemExit(f"a send was {result.status}")

    def seconds() -> float:
        info = server.call("INFO", "cpu")
        return info["used_cpu_user"] + info["used_cpu_sys"]

    costs, waves = [], SENDS_IN_A_ROUND // at_once
    for _ in range(rounds):
        before = seconds()
        for _ in range(waves):
            await asyncio.gather(*(send() for _ in range(at_once)))
        costs.append((seconds() - before) * 1e6 / (waves * at_once))
    await gateway.stop()
    await store.close()
    return costs


@click.command()
@click.option("--rounds", default=15, show_default=True)
@click.option("--at-once", "sizes", multiple=True, default=[64, 8, 1], show_default=True)
def main(rounds: int, sizes: tuple[int, ...]) -> None:
    for at_once in sizes:
        with tempfile.TemporaryDirectory() as folder, Valkey(Path(folder), aof="everysec") as server:
            costs = uvloop.run(measure(server, at_once, rounds))
        print(f"{at_once:3} at a time: {median(costs):.0f} µs, from {min(costs):.0f} to {max(costs):.0f}")


if __name__ == "__main__":
    main()

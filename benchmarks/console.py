"""How long each console page's API calls take with a large delivery log, and what the proxy feels meanwhile.

python -m benchmarks.console [--messages 1000000] [--store sqlite|valkey]

Finished messages are written straight into the store, through the journal. Deferred ones come through the proxy.
"""

import argparse
import asyncio
import json
import random
import time
from functools import partial
from statistics import median

import aiohttp
from msgspec.structs import replace

from benchmarks.harness import APP, Bench, Server, percentile, send_body
from gateway import keys
from gateway.clock import DAY, Clock
from gateway.config import Config, parse
from gateway.journal.messages import Journal
from gateway.message.ids import Ids
from gateway.message.record import Message, Status, Step
from gateway.people import contacts
from gateway.store import open_store
from gateway.store.vault import open_vault
from gateway.upstreams import Upstreams

POLICIES = """
upstreams:
  push:
    provider: onesignal
    plan: paid
    url: ${PROVIDER}
    subscribers: 100000000
policies:
  cap:
    match: {class: marketing}
    quota: {max: 1, window: 24h}
    per: person
    on_limit: {defer: 48h}
"""
SECRET = {"SENDGATE_SECRET_KEY": "a key for this benchmark and for nothing else"}
SCOPE = f"onesignal/{APP}"
SHARES = {Status.SENT: 90, Status.UNDELIVERABLE: 5, Status.REJECTED: 3, Status.FAILED: 1, Status.UNKNOWN: 1}
CAMPAIGNS = 200
DEFERRED = 1000
BATCH = 1000
ROUNDS = 20


async def fill_log(config: Config, total: int) -> list[str]:
    """Three days of messages, ten for each person. Returns one id from each batch."""
    store = await open_store(config.store, Clock())
    vault = await open_vault(store, config.store.key_file, SECRET)
    journal, rng, start = (
        Journal(vault, Upstreams(config, vault.tag)),
        random.Random(1),
        store.clock.now() - 3 * DAY,
    )
    ids = Ids(rng)

    def make(number: int) -> Message:
        at, address = start + number * 3 * DAY // total, f"external_id:user{number % max(1, total // 10)}"
        (status,) = rng.choices(list(SHARES), list(SHARES.values()))
        return Message(
            id=ids.next(at),
            upstream="push",
            provider="onesignal",
            operation="send",
            status=status,
            created=at,
            fields={"account": APP, "channel": "push", "campaign": f"campaign-{rng.randrange(CAMPAIGNS)}"},
            recipients=[address],
            tags=[contacts.tag_of(vault, SCOPE, address)],
            policy="cap" if status in (Status.UNDELIVERABLE, Status.REJECTED) else "",
            timeline=[Step(at, "attempt", "HTTP 200"), Step(at, status)],
        )

    def write(messages, tx) -> None:
        for message in messages:
            was_attempted = message.status in (Status.SENT, Status.FAILED, Status.UNKNOWN)
            journal.save(tx, replace(message, status=Status.SENDING) if was_attempted else None, message)
            for policy in ("", "cap", "push/requests", "push/volume"):
                tx.add(keys.CAMPAIGNS, keys.campaign_member(message.campaign, policy), tx.now + DAY)

    samples = []
    for first in range(0, total, BATCH):
        batch = [make(number) for number in range(first, min(total, first + BATCH))]
        await store.transact(partial(write, batch))
        samples.append(batch[0].id)
    await store.close()
    return samples


def pages(middle: str) -> dict[str, list[str]]:
    """What each page asks for, all at once, after `status`."""
    return {
        "Overview": ["status", "overview", "policies"],
        "Deliveries": ["messages"],
        "Deliveries, half way down": [f"messages?cursor={middle}"],
        "Deliveries by status": ["messages?status=unknown"],
        "Deliveries by campaign": ["messages?campaign=campaign-7&status=undeliverable"],
        "Deliveries by person": ["messages?person=user7"],
        "Deliveries by policy": [f"messages?policy=cap&cursor={middle}"],
        "Deliveries, the longest scan": ["messages?policy=cap&campaign=none"],
        "One message": [f"messages/{middle}"],
        "Campaigns": ["campaigns"],
        "Person": ["people/user7", "messages?person=user7&limit=5"],
        "Policies": ["policies"],
        "Explain": ["explain"],
    }


async def measure(gateway: Server, middle: str) -> None:
    trial = {"upstream": "push", "path": "/notifications", "body": json.loads(send_body("user7"))}
    async with aiohttp.ClientSession(raise_for_status=True, headers={"Authorization": "Key k"}) as http:

        async def send(person: str, **headers: str) -> None:
            url = f"{gateway.url}/push/notifications"
            async with http.post(url, json=json.loads(send_body(person)), headers=headers) as answer:
                await answer.read()

        async def ask(path: str) -> None:
            method, body = ("POST", trial) if path == "explain" else ("GET", None)
            async with http.request(method, f"{gateway.admin_url}/api/{path}", json=body) as answer:
                await answer.read()

        async def show(calls: list[str]) -> None:
            await ask("status")
            await asyncio.gather(*map(ask, calls))

        async def keep_sending() -> None:
            while True:
                proxy.append(await timed(send(f"live{len(proxy)}")))
                await asyncio.sleep(0.002)

        for number in range(2 * DEFERRED):
            await send(f"user{number // 2}", **{"Sendgate-Class": "marketing", "Sendgate-Campaign": "late"})
        proxy: list[float] = []
        sender = asyncio.create_task(keep_sending())
        await asyncio.sleep(5)
        print(
            "| Page | First, ms | Median | Worst | Proxy meanwhile, p99 | Worst |\n|---|---|---|---|---|---|"
        )
        print(f"| None | | | | {percentile(proxy, 0.99):.1f} | {max(proxy):.1f} |")
        for name, calls in pages(middle).items():
            before, times = len(proxy), [await timed(show(calls)) for _ in range(ROUNDS)]
            await asyncio.sleep(0.1)  # for a send that the last call held up
            felt = proxy[before:]
            figures = (times[0], median(times), max(times), percentile(felt, 0.99), max(felt))
            print(f"| {name} | {' | '.join(f'{figure:.1f}' for figure in figures)} |")
        if sender.done():
            sender.result()
        sender.cancel()


async def timed(work) -> float:
    started = time.perf_counter()
    await work
    return (time.perf_counter() - started) * 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=1_000_000)
    parser.add_argument("--store", choices=["sqlite", "valkey"], action="append")
    options = parser.parse_args()
    for kind in options.store or ["sqlite", "valkey"]:
        with Bench() as bench:
            url = bench.valkey() if kind == "valkey" else f"sqlite:{bench.folder}/log.db"
            text = f'version: 1\nstore: {{url: "{url}", timeout: 60s}}\n{POLICIES}'
            config = parse(text, bench.folder / "log.yaml", {"PROVIDER": bench.provider.url})
            ids = asyncio.run(fill_log(config, options.messages))
            print(f"\n{kind}, {options.messages:,} messages in the log, {ROUNDS} loads of each page\n")
            asyncio.run(measure(bench.gateway(POLICIES, store=url, **SECRET), ids[len(ids) // 2]))


if __name__ == "__main__":
    main()

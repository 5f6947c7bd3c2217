"""The room that a send takes in each store, checked against the manual's formula."""

import asyncio
import re
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import apsw
import click
import redis
import uvloop

from benchmarks.harness import CREDENTIAL, POLICIES, Bench, Server, send_body, stop
from benchmarks.steady import Steady, written

MANUAL = Path(__file__).parent.parent / "docs" / "store.md"
STORES = ("Valkey", "SQLite")  # in the order of the manual's columns
TOLERANCE = 0.1
AT_ONCE = 64
TWO_DAYS = 2 * 24 * 3600


@dataclass(frozen=True)
class Traffic:
    name: str
    terms: dict[str, float]  # how many of each of the formula's terms one send comes to
    header: str = ""  # one that each send has, with its number in place of {}
    policies: str = POLICIES

    def request(self, n: int) -> bytes:
        body = send_body(f"user-{int(n * self.terms['people'])}", data={"n": n})
        name, _, value = self.header.format(n).partition(": ")
        return written("POST /push/notifications", CREDENTIAL | ({name: value} if name else {}), body)


NEW = {"messages": 1, "people": 1}
TRAFFIC = (
    Traffic("each to a new person", NEW),
    Traffic("ten to each person", NEW | {"people": 0.1}),
    Traffic("with a key", NEW | {"keys": 1}, "Idempotency-Key: order-{}"),
    Traffic("with a campaign", NEW | {"labels": 1}, "Sendgate-Campaign: spring"),
    Traffic(
        "with a webhook",
        NEW | {"ids": 1},
        policies=POLICIES.replace("plan: paid", "plan: paid\n        webhook: {secret: benchmark-secret}"),
    ),
)


def formula(store: str) -> dict[str, int]:
    rows = re.findall(r"^\| `(\w+)` \|.*\| ([\d,]+) \| ([\d,]+) \|$", MANUAL.read_text(), re.MULTILINE)
    return {term: int(sizes[STORES.index(store)].replace(",", "")) for term, *sizes in rows}


async def send(gateway: Server, traffic: Traffic, sends: int, used: Callable[[], int]) -> float:
    """The bytes that each took, apart from the first few, which also fill the server's buffers."""
    load = Steady(gateway, traffic.request)

    async def waves(count: int) -> None:
        for _ in range(count):
            await load.offer(AT_ONCE * 1000, 0.001)
            while load.waiting:
                await asyncio.sleep(0.005)

    await waves(10)
    before = used()
    await waves(count := -(-sends // AT_ONCE))
    after = used()
    load.close()
    if load.latencies.keys() != {200}:
        raise SystemExit(f"answered with {list(load.latencies)}")
    return (after - before) / (count * AT_ONCE)


def pages_in_use(path: Path) -> int:
    with closing(apsw.Connection(str(path), flags=apsw.SQLITE_OPEN_READONLY)) as db:
        db.set_busy_timeout(5000)
        return (db.pragma("page_count") - db.pragma("freelist_count")) * db.pragma("page_size")


def memory_in_use(server: redis.Redis) -> int:
    """Less the buffers of clients and of the append-only file, which come and go."""
    info = server.info("memory")
    return info["used_memory"] - info["mem_clients_normal"] - info["mem_aof_buffer"]


def itemise(server: redis.Redis, size: float) -> None:
    """What each kind of key takes, and what is left of a send's `size` without those that expire within two days."""
    keys, sends = list(server.scan_iter(count=1000)), server.zcard("{sendgate}s:log:push:sent")
    with server.pipeline(transaction=False) as pipeline:
        for key in keys:
            pipeline.memory_usage(key, samples=0).ttl(key)
        answers = pipeline.execute()
    sizes = Counter()
    for key, taken in zip(keys, answers[::2], strict=True):
        sizes[re.sub(r"[\da-f-]{24,}", "*", key.decode().removeprefix("{sendgate}"))] += taken or 0
    for kind, taken in sizes.most_common():
        if taken >= 5 * sends:
            print(f"    {taken / sends:6,.0f}  {kind}")
    before = memory_in_use(server)
    server.delete(*(key for key, life in zip(keys, answers[1::2], strict=True) if 0 <= life <= TWO_DAYS))
    freed = (before - memory_in_use(server)) / sends
    print(f"    {size - freed:6,.0f}  outlast two days, with the server's tables of keys")


def measure_room(bench: Bench, store: str, traffic: Traffic, sends: int) -> bool:
    """Whether the formula holds."""
    path = bench.folder / f"{TRAFFIC.index(traffic)}.db"
    url = bench.valkey() if store == "Valkey" else f"sqlite:{path}"
    server = redis.Redis.from_url(url, protocol=2) if store == "Valkey" else None
    gateway = bench.gateway(traffic.policies, store=url)
    used = (lambda: memory_in_use(server)) if server else (lambda: pages_in_use(path))
    size = uvloop.run(send(gateway, traffic, sends, used))
    stop(gateway.process)
    expected = sum(formula(store).get(term, 0) * count for term, count in traffic.terms.items())
    print(f"  {traffic.name:24}{size:7,.0f} bytes a send; the formula gives {expected:,.0f}", flush=True)
    if server and traffic is TRAFFIC[0]:
        itemise(server, size)
    return abs(size - expected) <= TOLERANCE * expected


@click.command()
@click.option("--sends", default=20_000, show_default=True, help="Of each kind of traffic.")
@click.option("--store", "stores", type=click.Choice(STORES), multiple=True, default=STORES)
def main(sends: int, stores: tuple[str, ...]) -> None:
    holds = []
    with Bench() as bench:
        for store in stores:
            print(f"On {store}:")
            holds += [measure_room(bench, store, traffic, sends) for traffic in TRAFFIC]
    if not all(holds):
        raise SystemExit(f"the formula in {MANUAL.name} is out by more than {TOLERANCE:.0%}")


if __name__ == "__main__":
    main()

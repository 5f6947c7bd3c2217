"""What a refused loop costs: the store's growth, the gateway's memory, and its CPU beside that of a send."""

import itertools
import json
import subprocess
import time
from contextlib import closing
from operator import sub, truediv
from statistics import median

import apsw
import click
import redis

from benchmarks.harness import APP, HERE, POLICIES, Bench, Server, get, metric, post, send_body

KINDS = {
    "identical": "identical",
    "different": "all different",
    "credentials": "and a credential each",
}
# The throughput benchmark's policies, and a quota that the loop's first request uses up.
WITH_A_QUOTA = f"""{POLICIES}
      loop:
        match: {{class: loop}}
        quota: {{max: 1, count: requests, window: 24h}}
"""


def offer(gateway: Server, status: str, kind: str, run: int, seconds: int) -> tuple[int, float]:
    """How many came to this status, `rejected` or `sent`, and the microseconds of CPU that each took."""
    series = f'sendgate_messages_total{{status="{status}"'
    before, cpu = metric(gateway, series), gateway.cpu_seconds()
    command = ["wrk", "-t1", "-c64", f"-d{seconds}s", "--timeout=120s", "-s", HERE / "refuse.lua"]
    arguments = [APP, "loop" if status == "rejected" else "other", kind, f"{status}{run}"]
    url = f"{gateway.url}/push/notifications"
    subprocess.run([*command, url, "--", *arguments], check=True, capture_output=True)
    time.sleep(0.5)  # for the requests still in flight
    cpu = gateway.cpu_seconds() - cpu
    count = int(metric(gateway, series) - before)
    return count, cpu * 1e6 / count


def stored(bench: Bench, gateway: Server, url: str) -> tuple[int, int]:
    """Bytes of Valkey's memory or of SQLite's database; and of SQLite's write-ahead log."""
    if url:
        with redis.Redis.from_url(url, protocol=2) as client:
            return client.info("memory")["used_memory"], 0
    file = bench.folder / f"{gateway.url.rpartition(':')[2]}.db"
    with closing(apsw.Connection(str(file), flags=apsw.SQLITE_OPEN_READONLY)) as db:
        return db.pragma("page_count") * db.pragma("page_size"), file.with_suffix(".db-wal").stat().st_size


def logged(gateway: Server, query: str) -> list[dict]:
    messages, cursor = [], ""
    while True:
        page = json.loads(get(f"{gateway.admin_url}/api/messages?limit=200&cursor={cursor}&{query}"))
        messages += page["messages"]
        if not (cursor := page["next_cursor"]):
            return messages


def growth(bench: Bench, store: str, kind: str, requests: int) -> None:
    gateway = bench.gateway(WITH_A_QUOTA, store=(url := bench.valkey() if store == "valkey" else ""))
    post(f"{gateway.url}/push/notifications", send_body("somebody"))
    size, memory, refused, run = stored(bench, gateway, url), gateway.megabytes(), 0, 0
    while refused < requests:
        run += 1
        refused += offer(gateway, "rejected", kind, run, 5)[0]
    records = logged(gateway, "status=rejected")
    grown, write_ahead = map(sub, stored(bench, gateway, url), size)
    memory = gateway.megabytes() - memory
    if (counted := sum(record["count"] for record in records)) != refused:
        raise SystemExit(f"{refused:,} were refused, and the delivery log counts {counted:,}")
    began = time.perf_counter()
    if not logged(
        gateway, f"status=rejected&recipient=user-{'same' if kind == 'identical' else 'rejected1-2000'}"
    ):
        raise SystemExit("the delivery log does not find an early recipient")
    print(
        f"  {KINDS[kind]:24}{refused:11,} refused, {len(records):,} records: store +{grown / 1e6:.1f} MB, "
        f"write-ahead log +{write_ahead / 1e6:.1f} MB, "
        f"memory +{memory:.0f} MB, a search by recipient {(time.perf_counter() - began) * 1000:.0f} ms",
        flush=True,
    )
    gateway.process.kill()


def cpu(bench: Bench, store: str, kinds: tuple[str, ...], rounds: int) -> None:
    """Turn and turn about, on one gateway."""
    gateway = bench.gateway(WITH_A_QUOTA, store=bench.valkey() if store == "valkey" else "")
    runs = itertools.count()

    def cost(status: str, kind: str) -> float:
        return offer(gateway, status, kind, next(runs), 2)[1]

    bench.load(gateway, 1)
    for kind in ("credentials", "different"):  # uses up the allowances
        cost("rejected", kind)
    for kind in kinds:
        refused, sent, plain = [], [], []
        for _ in range(rounds):
            refused.append(cost("rejected", kind))
            plain.append(bench.load(gateway, 2).cpu)
            # Identical sends would soon meet their recipient's cap, and a plain one is otherwise the same.
            sent.append(plain[-1] if kind == "identical" else cost("sent", kind))
        print(
            f"  {KINDS[kind]:24}{median(refused):6.0f} us of CPU: x{median(map(truediv, refused, sent)):.2f} of "
            f"sending the same, x{median(map(truediv, refused, plain)):.2f} of a send with no key or campaign",
            flush=True,
        )
    gateway.process.kill()


@click.command()
@click.option(
    "--store", "stores", type=click.Choice(["sqlite", "valkey"]), multiple=True, default=["sqlite", "valkey"]
)
@click.option("--kind", "kinds", type=click.Choice(list(KINDS)), multiple=True, default=list(KINDS))
@click.option(
    "--requests", default=1_000_000, show_default=True, help="At least so many of each kind; 0 skips."
)
@click.option("--rounds", default=5, show_default=True, help="Of the comparison with a send; 0 skips.")
def main(stores: tuple[str, ...], kinds: tuple[str, ...], requests: int, rounds: int) -> None:
    with Bench() as bench:
        for store in stores:
            print(f"On {store}:")
            if rounds:
                cpu(bench, store, kinds, rounds)
            for kind in kinds if requests else ():
                growth(bench, store, kind, requests)


if __name__ == "__main__":
    main()

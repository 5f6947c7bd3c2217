"""`sendgate import` beside a running gateway: its time and memory, and what it does to the gateway's callers."""

import gzip
import http.client
import itertools
import os
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, suppress

import click
import psutil

from benchmarks.harness import APP, Bench, Server, percentile, send_body, stop
from tests.support.calls import AUTH
from tests.support.texting import LINES, contact

POLICIES = """
    upstreams:
      push: {provider: onesignal, url: "${PROVIDER}", app_id: "${APP}"}
      imessage: {provider: sendblue, url: "${PROVIDER}", plan: blue-ocean}
"""
PAUSE = 0.01  # seconds between one caller's sends


def conversations(rows: int) -> Iterator[str]:
    yield "number,sendblue_number,is_outbound,date_sent\n"
    for n in range(rows):
        date = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() - 60 - n))
        yield f"{contact(n)},{LINES[n % len(LINES)]},{n % 3 > 0},{date}\n"


def subscriptions(rows: int) -> Iterator[str]:
    """Each user has a phone's push token and an email."""
    yield "id,identifier,device_type,invalid_identifier,notification_types,external_user_id\n"
    for n in range(rows):
        token, kind = (f"user{n}@example.com", 11) if n % 2 else (f"{n:064x}", 0)
        yield f"{uuid.UUID(int=n, version=4)},{token},{kind},f,1,user-{n // 2}\n"


FILES = {"conversations": ("imessage", conversations), "subscriptions": ("push", subscriptions)}


def call_while(gateway: Server, goes_on: Callable[[], bool]) -> str:
    waits, refused = [], 0
    with closing(http.client.HTTPConnection(gateway.url.removeprefix("http://"))) as connection:
        for n in itertools.count():
            started = time.perf_counter()
            connection.request("POST", "/push/notifications", send_body(f"caller-{n}"), AUTH)
            answer = connection.getresponse()
            answer.read()
            waits.append(1000 * (time.perf_counter() - started))
            refused += answer.status != 200
            time.sleep(PAUSE)
            if not goes_on():
                break
    p50, p99 = percentile(waits, 0.5), percentile(waits, 0.99)
    return f"{len(waits):,} sends, {refused} refused; p50 {p50:.1f} ms, p99 {p99:.1f} ms, worst {max(waits):.0f} ms"


def measure(bench: Bench, kind: str, rows: int, store: str) -> None:
    upstream, lines = FILES[kind]
    with gzip.open(data := bench.folder / "data.csv.gz", "wt", compresslevel=1) as file:
        file.writelines(lines(rows))
    gateway = bench.gateway(POLICIES, store=bench.valkey() if store == "valkey" else "", APP=APP)
    idle_until = time.monotonic() + 3
    print(f"{kind} on {store}\n  before: {call_while(gateway, lambda: time.monotonic() < idle_until)}")

    (policy_file,) = bench.folder.glob("*.yaml")
    command = [sys.executable, "-m", "gateway", "import", str(policy_file), upstream, str(data)]
    environ = os.environ | {"PROVIDER": bench.provider.url, "APP": APP}
    started, megabytes = time.monotonic(), []
    importer = psutil.Popen(command, env=environ, stdout=subprocess.PIPE, text=True)
    bench.callback(stop, importer)

    def is_importing() -> bool:
        with suppress(psutil.NoSuchProcess):
            megabytes.append(importer.memory_info().rss / 2**20)
        return importer.poll() is None

    print(f"  during: {call_while(gateway, is_importing)}")
    outcome, took = importer.communicate()[0].strip(), time.monotonic() - started
    print(f"  {outcome} {took:.1f} s, {took / rows * 1e6:.0f} µs a row")
    print(
        f"  peak memory: {max(megabytes[: len(megabytes) // 2 + 1]):.0f} MB half way, {max(megabytes):.0f} MB in all"
    )


@click.command()
@click.option("--rows", default=1_000_000, show_default=True)
@click.option("--kind", "kinds", type=click.Choice(list(FILES)), multiple=True, default=list(FILES))
@click.option("--store", type=click.Choice(["sqlite", "valkey"]), default="sqlite", show_default=True)
def main(rows: int, kinds: list[str], store: str) -> None:
    for kind in kinds:
        with Bench() as bench:
            measure(bench, kind, rows, store)


if __name__ == "__main__":
    main()

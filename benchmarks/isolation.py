"""One abusive client beside a well-behaved one, against the same rate of ordinary traffic."""

import asyncio
import gc
import resource
import socket
import time
from functools import partial

import click
import uvloop

from benchmarks.harness import APP, CREDENTIAL, OTHER_CORES, Bench, Server, percentile, send_body
from benchmarks.steady import Steady, ordinary, written

CALM_RATE = 100
CALM, LOOP = (CREDENTIAL | {"Sendgate-Token": name} for name in ("calm", "loop"))
POLICIES = """
    clients: {calm: {token: calm}, loop: {token: loop}}
    upstreams:
      push:
        provider: onesignal
        plan: paid
        url: ${PICKY}
        subscribers: 100000000
        policies: {views: {rate: {max: 1000000}}}
      hung: {provider: onesignal, url: "${HUNG}"}
    policies:
      cap: {quota: {max: 1000, window: 24h}, per: person}
      refused: {match: {class: refused}, quota: {max: 1, window: 24h}, per: person}
      deferred: {match: {class: deferred}, quota: {max: 1, window: 24h}, per: person, on_limit: {defer: 48h}}
"""
PICKY_PROVIDER = """
    location / {
        default_type application/json;
        if ($http_authorization ~ wrong) { return 403 '{"errors":["Access denied."]}'; }
        if ($request_method = GET) { return 500 '{}'; }
        return 200 '{"id":"$request_id","external_id":null}';
    }"""


def to_one_person(label: str, n: int) -> bytes:
    return written(
        "POST /push/notifications", LOOP | {"Sendgate-Class": label}, send_body("ann", data={"n": n})
    )


ABUSES = {
    "ordinary": partial(ordinary, headers=LOOP),
    "refused-loop": partial(to_one_person, "refused"),
    "deferred-loop": partial(to_one_person, "deferred"),
    "wrong-key": partial(ordinary, headers=LOOP | {"Authorization": "Key wrong"}),
    "hung-provider": partial(ordinary, headers=LOOP, upstream="hung"),
    "broken-reads": lambda n: written(f"GET /push/notifications/{n}?app_id={APP}", LOOP),
}


async def side_by_side(gateway: Server, abuse: str, rate: int, seconds: int) -> tuple[Steady, Steady, float]:
    """The calm client's load, the other's, and the share of the core that was used."""
    calm, other = Steady(gateway, partial(ordinary, headers=CALM)), Steady(gateway, ABUSES[abuse])
    cpu, began = gateway.cpu_seconds(), time.perf_counter()
    await asyncio.gather(calm.offer(CALM_RATE, seconds), other.offer(rate, seconds))
    busy = (gateway.cpu_seconds() - cpu) / (time.perf_counter() - began)
    while calm.waiting:
        await asyncio.sleep(0.01)
    calm.close()
    other.close()
    return calm, other, busy


def half_a_core(start) -> int:
    """The rate of ordinary sends that takes it, found by two corrections from a guess."""
    rate = 400
    for _ in range(2):
        *_, busy = uvloop.run(side_by_side(gateway := start(), "ordinary", rate, 3))
        gateway.process.kill()
        rate = round(rate * 0.5 / busy)
    return rate


@click.command(help=__doc__)
@click.option(
    "--store", "stores", type=click.Choice(["sqlite", "valkey"]), multiple=True, default=["sqlite", "valkey"]
)
@click.option("--seconds", default=15, show_default=True)
def main(stores: tuple[str, ...], seconds: int) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    gc.disable()  # its pauses would be put down to the gateway
    with Bench() as bench, socket.create_server(("127.0.0.1", 0), backlog=4096) as never_read:
        urls = {
            "PICKY": bench.nginx(OTHER_CORES, PICKY_PROVIDER).url,
            "HUNG": f"http://127.0.0.1:{never_read.getsockname()[1]}",
        }
        for store in stores:

            def start(store: str = store) -> Server:
                return bench.gateway(POLICIES, store=bench.valkey() if store == "valkey" else "", **urls)

            rate, usual = half_a_core(start), 0.0
            print(f"On {store}, {CALM_RATE} a second beside {rate}, for {seconds} s:")
            for abuse in ABUSES:
                calm, other, busy = uvloop.run(side_by_side(gateway := start(), abuse, rate, seconds))
                gateway.process.kill()
                times = calm.latencies.pop(200)
                p50, p99 = percentile(times, 0.5), percentile(times, 0.99)
                usual, refused = usual or p99, sum(map(len, calm.latencies.values()))
                others = {code: len(each) for code, each in other.latencies.items()}
                print(
                    f"  {abuse:15}refused {refused:3}   p50 {p50:5.1f}   p99 {p99:6.1f} ms   x{p99 / usual:.2f}"
                    f"   core {busy:.0%}   the other got {others}",
                    flush=True,
                )


if __name__ == "__main__":
    main()

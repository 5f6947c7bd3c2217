"""Latency as users see it: a steady rate, TLS to a distant provider, and one core or two.

The second core is free only on a machine with three or more. With two, it also runs the load, the provider and Valkey.
"""

import gc
import os
from collections import defaultdict

import click
import uvloop

from benchmarks.harness import OTHER_CORES, TESTED_CORE, Bench, percentile
from benchmarks.steady import steady_latencies
from benchmarks.throughput import contenders

SECOND_CORE = {max(OTHER_CORES)}


@click.command()
@click.option("--rounds", default=5, show_default=True)
@click.option("--seconds", default=10, show_default=True)
@click.option("--rate", default=500, show_default=True, help="Sends a second.")
@click.option(
    "--away", default=100, show_default=True, help="The round trip to the provider, in milliseconds."
)
@click.option("--cores", "core_counts", type=click.IntRange(1, 2), multiple=True, default=[1, 2])
@click.option(
    "--only",
    type=click.Choice(["bare", "limits", "sqlite", "valkey"]),
    multiple=True,
    default=["bare", "sqlite", "valkey"],
)
def main(
    rounds: int, seconds: int, rate: int, away: int, core_counts: tuple[int, ...], only: tuple[str, ...]
) -> None:
    # Each round opens its connections gradually: hundreds of TLS handshakes at once fill a core for seconds.
    warm_up = [rate // 8, rate // 4, rate // 2, rate * 3 // 4, rate]
    latencies: dict[tuple[int, str], list[float]] = defaultdict(list)
    with Bench(OTHER_CORES - SECOND_CORE or OTHER_CORES) as bench:
        bench.move_provider_away(away)
        servers = contenders(bench, only)
        gc.disable()  # its pauses would be put down to the proxies
        for _ in range(rounds):
            for cores in core_counts:
                for name, server in servers.items():
                    for thread in server.process.threads():
                        os.sched_setaffinity(
                            thread.id, TESTED_CORE | SECOND_CORE if cores == 2 else TESTED_CORE
                        )
                    latencies[cores, name] += uvloop.run(steady_latencies(server, rate, seconds, warm_up))
        sent = rounds * len(core_counts) * len(servers) * (sum(warm_up) + rate * seconds)
        if (received := bench.received()) != sent:
            raise SystemExit(f"{sent} answers, {received} at the provider")

    print(f"{rounds} rounds of {seconds} s at {rate} a second, with TLS to a provider {away} ms away.")
    row = "{:8}{:>6}{:>10}{:>10}{:>10}".format
    print(row("", "cores", "p50 ms", "p99 ms", "p99.9 ms"))
    for (cores, name), times in latencies.items():
        print(row(name, cores, *(f"{percentile(times, share):.1f}" for share in (0.5, 0.99, 0.999))))
    if 2 in core_counts and len(OTHER_CORES) == 1:
        print("The second core also ran the load, the provider and Valkey.")
    print("The provider received every request counted.")


if __name__ == "__main__":
    main()

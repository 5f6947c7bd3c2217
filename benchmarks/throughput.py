"""The gateway and its peers in turn, on one core each, with nginx as the provider."""

import gc
import statistics
import sys

import click
import uvloop

from benchmarks.harness import TESTED_CORE, Bench, Load, Server, free_port, percentile
from benchmarks.steady import steady_latencies

CONNECTIONS = 64


def contenders(bench: Bench, wanted: tuple[str, ...]) -> dict[str, Server]:
    def nginx() -> Server:
        return bench.nginx(
            TESTED_CORE,
            """location / {
                limit_req zone=app burst=1000000 nodelay;
                proxy_pass http://provider; proxy_http_version 1.1; proxy_set_header Connection "";
            }""",
            f"""limit_req_zone $http_authorization zone=app:1m rate=1000000r/s;
                upstream provider {{ server {bench.provider.url.removeprefix("http://")}; keepalive 128; }}""",
        )

    def peer(*redis: str) -> Server:
        port = free_port()
        return bench.start(
            [sys.executable, "-m", "benchmarks.peers", str(port), bench.provider.url, *redis],
            port,
            TESTED_CORE,
        )

    makers = {
        "nginx": nginx,
        "bare": peer,
        "limits": lambda: peer(bench.valkey()),
        "sqlite": bench.gateway,
        "valkey": lambda: bench.gateway(store=bench.valkey()),
    }
    return {name: make() for name, make in makers.items() if name in wanted}


def checked_load(bench: Bench, server: Server, seconds: int, **options: int) -> Load:
    before = bench.received()
    load = bench.load(server, seconds, connections=CONNECTIONS, **options)
    # Requests in flight when wrk stops reach the provider but are not counted.
    if load.refused or not 0 <= bench.received() - before - load.requests <= CONNECTIONS:
        raise SystemExit(
            f"{load.requests} answers, {load.refused} refusals, {bench.received() - before} at the provider"
        )
    return load


@click.command()
@click.option("--rounds", default=15, show_default=True)
@click.option("--seconds", default=3, show_default=True)
@click.option("--only", multiple=True, default=["nginx", "bare", "limits", "sqlite", "valkey"])
def main(rounds: int, seconds: int, only: tuple[str, ...]) -> None:
    with Bench() as bench:
        servers = contenders(bench, only)
        loads: dict[str, list[Load]] = {name: [] for name in servers}
        steady: dict[str, list[float]] = {name: [] for name in servers}
        for server in servers.values():
            bench.load(server, 2)
        for _ in range(rounds):
            for name, server in servers.items():
                loads[name].append(checked_load(bench, server, seconds))
        gc.disable()  # its pauses would be put down to the proxies
        for _ in range(rounds):
            for name, server in servers.items():
                steady[name] += uvloop.run(steady_latencies(server, 500, 2))

    def median(name: str, figure: str) -> float:
        return statistics.median(getattr(load, figure) for load in loads[name])

    def ratio(name: str, other: str) -> str:
        pairs = zip(loads[name], loads.get(other, ()), strict=False)
        return (
            f"{statistics.median(a.per_second / b.per_second for a, b in pairs):.2f}"
            if other in loads
            else "-"
        )

    print(
        f"Medians of {rounds} rounds of {seconds} s at {CONNECTIONS} connections; then latency at 500 a second."
    )
    row = "{:8}{:>9}{:>15}{:>8}{:>10}{:>9}{:>9}{:>9}{:>12}{:>12}".format
    print(
        row(
            "", "req/s", "range", "x bare", "x limits", "CPU us", "p50 ms", "p99 ms", "500/s p50", "500/s p99"
        )
    )
    for name, runs in loads.items():
        rates = [load.per_second for load in runs]
        times = (
            median(name, "p50"),
            median(name, "p99"),
            percentile(steady[name], 0.5),
            percentile(steady[name], 0.99),
        )
        print(
            row(
                name,
                f"{median(name, 'per_second'):,.0f}",
                f"{min(rates):,.0f}-{max(rates):,.0f}",
                ratio(name, "bare"),
                ratio(name, "limits"),
                f"{median(name, 'cpu'):.0f}",
                *(f"{ms:.2f}" for ms in times),
            )
        )
    print("The provider received every request counted.")


if __name__ == "__main__":
    main()

"""What 100,000 deferred messages cost a gateway that is idle, and one that is busy."""

import time
from dataclasses import replace
from functools import partial

from benchmarks.harness import POLICIES, Bench, Server, in_turn, metric

DEFERRED = 100_000
IDLE_SECONDS = 20

BULK = """
      bulk:
        provider: onesignal
        url: ${PROVIDER}
        prefix: /bulk/push
        policies:
          daily: {quota: {max: "${DAILY}", window: 24h}, per: [upstream, person], on_limit: {defer: 48h}}
"""


def idle_share(server: Server) -> float:
    time.sleep(5)  # for the sweep to catch up with the load
    before = server.cpu_seconds()
    time.sleep(IDLE_SECONDS)
    return (server.cpu_seconds() - before) / IDLE_SECONDS


def main() -> None:
    policies = POLICIES.replace("    upstreams:\n", f"    upstreams:{BULK}")
    with Bench() as bench:
        empty, backlogged = bench.gateway(policies, DAILY="1000"), bench.gateway(policies, DAILY="1")
        # Both get the same traffic, so their files are of a size.
        while (depth := metric(backlogged, 'sendgate_outbox_messages{status="deferred"}')) < DEFERRED:
            for server in (empty, backlogged):
                bench.load(replace(server, url=f"{server.url}/bulk"), 5, people=20_000)
        servers = {"empty outbox": empty, f"{depth:,.0f} deferred": backlogged}
        for name, server in servers.items():
            print(f"Idle, {name}: {idle_share(server):.1%} of a core, {server.megabytes():.0f} MB")
        print("Live traffic:")
        in_turn({name: partial(bench.load, server, 3) for name, server in servers.items()})


if __name__ == "__main__":
    main()

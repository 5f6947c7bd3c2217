"""Whether cost grows with the number of people or with a limit's maximum, and how long a start takes."""

import compileall
import time
from functools import partial
from statistics import median

from benchmarks.harness import HERE, POLICIES, Bench, Server, in_turn, post, send_body, stop


def with_people(bench: Bench, people: int) -> Server:
    """A gateway that has sent each of them a message."""
    server = bench.gateway()
    for first in range(1, people, 20_000):
        post(
            f"{server.url}/push/notifications",
            send_body(*(f"user-{n}" for n in range(first, first + 20_000))),
        )
    return server


def with_maximum(bench: Bench, maximum: int) -> Server:
    # The window is short enough that a rate of 1,000 is never reached.
    policies = POLICIES.replace("{rate: {max: 1000000}}", f"{{rate: {{max: {maximum}, window: 20ms}}}}")
    return bench.gateway(policies.replace("{max: 1000,", f"{{max: {maximum},"))


def main() -> None:
    with Bench() as bench:
        print("People with a count in the store:")
        servers = {people: with_people(bench, people) for people in (100_000, 1_000_000)}
        in_turn({f"{n:,}": partial(bench.load, server, 4, people=n) for n, server in servers.items()})
        for people, server in servers.items():
            print(f"  memory with {people:,}: {server.megabytes():.0f} MB")
            stop(server.process)

        print("The rate's and the cap's maximum:")
        in_turn({f"{n:,}": partial(bench.load, with_maximum(bench, n), 3) for n in (1000, 10_000_000)})

        compileall.compile_dir(HERE.parent / "gateway", quiet=1)  # as installing it does
        starts = []
        for _ in range(7):
            began, server = time.perf_counter(), bench.gateway()
            starts.append(time.perf_counter() - began)
            stop(server.process)
        print(f"From launch to listening: median {median(starts):.2f} s, slowest {max(starts):.2f} s")


if __name__ == "__main__":
    main()

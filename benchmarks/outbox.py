"""What 100,000 deferred messages cost a gateway that is idle, one that is busy, and a code that must pass them."""

import argparse
import threading
import time
import urllib.request
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import SimpleQueue
from statistics import median
from typing import NamedTuple

from benchmarks.harness import CREDENTIAL, POLICIES, Bench, Server, in_turn, metric, send_body

DEPTH = 'sendgate_outbox_messages{status="deferred"}'
IDLE_SECONDS = 20
ROUNDS, CODES_IN_A_ROUND = 10, 20
SHORT = 100
LEAVE_MEANWHILE = 600  # promotions, during the other gateways' rounds

BULK = """
      bulk:
        provider: onesignal
        url: ${PROVIDER}
        prefix: /bulk/push
        policies:
          daily: {quota: {max: "${DAILY}", window: 24h}, per: [upstream, person], on_limit: {defer: 48h}}
"""

ONE_RATE = """
    upstreams:
      push:
        provider: onesignal
        url: ${PROVIDER}
        policies:
          pace: {rate: {max: 1, window: 200ms}, on_limit: {defer: 48h}}
    classes:
      otp: {priority: 10, expires: 2m}
"""


class Provider(ThreadingHTTPServer):
    """Keeps the order in which messages arrive, which nginx does not."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Accept)
        self.bodies: SimpleQueue[tuple[float, bytes]] = SimpleQueue()
        threading.Thread(target=self.serve_forever, daemon=True).start()


class _Accept(BaseHTTPRequestHandler):
    server: Provider

    def do_POST(self) -> None:
        self.server.bodies.put((time.perf_counter(), self.rfile.read(int(self.headers["Content-Length"]))))
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 45\r\nConnection: close\r\n\r\n")
        self.wfile.write(f'{{"id":"{uuid.uuid4()}"}}'.encode())


class Code(NamedTuple):
    """In milliseconds from its request."""

    answered: float
    left: float
    cpu_to_answer: float
    cpu_to_leave: float  # all that the gateway did meanwhile
    overtaken_by: int  # promotions that reached the provider after its answer, and before it did


@dataclass
class Codes:
    """Sent one at a time, each just after a place was taken, so that each must wait for the next."""

    server: Server
    provider: Provider
    sent: list[Code] = field(default_factory=list)

    def round(self) -> None:
        self._send()  # uncounted: it takes the place before the first that counts
        self.sent += [self._send() for _ in range(CODES_IN_A_ROUND)]

    def _send(self) -> Code:
        person, headers = str(uuid.uuid4()), CREDENTIAL | {"Sendgate-Class": "otp"}
        request = urllib.request.Request(f"{self.server.url}/push/notifications", send_body(person), headers)
        time.sleep(0.05)  # for the one before it to settle
        began, cpu, overtaken_by = time.perf_counter(), self._cpu(), 0
        urllib.request.urlopen(request, timeout=60).close()
        answered, cpu_to_answer = time.perf_counter(), self._cpu() - cpu
        while True:
            at, body = self.provider.bodies.get(timeout=120)
            if person.encode() in body:
                spans = answered - began, at - began, cpu_to_answer, self._cpu() - cpu
                return Code(*(span * 1e3 for span in spans), overtaken_by)
            overtaken_by += at > answered

    def _cpu(self) -> float:
        """By Linux's clock for the process. `cpu_seconds` moves in steps of 10 ms."""
        return time.clock_gettime(~self.server.process.pid << 3 | 2)

    def __str__(self) -> str:
        answered, left, cpu_to_answer, cpu_to_leave, overtaken_by = zip(*self.sent, strict=True)
        return (
            f"answered in {median(answered):.1f} ms with {median(cpu_to_answer):.2f} ms of CPU; "
            f"left after {median(left):.0f} ms (worst {max(left):.0f}) with {median(cpu_to_leave):.2f} ms of CPU; "
            f"{sum(overtaken_by)} promotions went ahead of {len(self.sent)} codes"
        )


def idle_share(server: Server) -> float:
    time.sleep(5)  # for the sweep to catch up with the load
    before = server.cpu_seconds()
    time.sleep(IDLE_SECONDS)
    return (server.cpu_seconds() - before) / IDLE_SECONDS


def idle_and_busy(bench: Bench, deferred: int, new_store: Callable[[], str]) -> None:
    policies = POLICIES.replace("    upstreams:\n", f"    upstreams:{BULK}")
    empty = bench.gateway(policies, store=new_store(), DAILY="1000")
    backlogged = bench.gateway(policies, store=new_store(), DAILY="1")
    # Both get the same traffic, so their files are of a size.
    while (depth := metric(backlogged, DEPTH)) < deferred:
        for server in (empty, backlogged):
            bench.load(replace(server, url=f"{server.url}/bulk"), 5, people=20_000)
    servers = {"empty outbox": empty, f"{depth:,.0f} deferred": backlogged}
    for name, server in servers.items():
        print(f"Idle, {name}: {idle_share(server):.1%} of a core, {server.megabytes():.0f} MB")
    print("Live traffic:")
    in_turn({name: partial(bench.load, server, 3) for name, server in servers.items()})


def codes(bench: Bench, deferred: int, new_store: Callable[[], str]) -> None:
    """A short backlog tells the cost of having one from the cost of its length."""

    def behind(promotions: int) -> Codes:
        provider = Provider()
        server = bench.gateway(
            ONE_RATE, store=new_store(), PROVIDER=f"http://127.0.0.1:{provider.server_port}"
        )
        while promotions and metric(server, DEPTH) < promotions + LEAVE_MEANWHILE:
            bench.load(server, 5 if promotions > SHORT else 1)
        return Codes(server, provider)

    gateways = [behind(promotions) for promotions in (deferred, SHORT, 0)]
    time.sleep(5)  # for the sweep to catch up with the load
    for _ in range(ROUNDS):
        for each in gateways:
            each.round()
    for each in gateways:
        print(f"A code behind {metric(each.server, DEPTH):,.0f}: {each}")


def main() -> None:
    parts = {"load": idle_and_busy, "codes": codes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--store", choices=("sqlite", "valkey"), default="sqlite")
    parser.add_argument("--deferred", type=int, default=100_000)
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        with Bench() as bench:
            parts[name](bench, options.deferred, bench.valkey if options.store == "valkey" else str)


if __name__ == "__main__":
    main()

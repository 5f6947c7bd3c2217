"""Load that leaves on a schedule, whether or not earlier requests have been answered.

It writes to sockets directly. An HTTP client in Python costs as much as the gateway, and falls behind before it.
"""

import asyncio
import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence

from yarl import URL

from benchmarks.harness import CREDENTIAL, Server, send_body


def written(line: str, headers: dict[str, str], body: bytes = b"") -> bytes:
    headers = headers | {
        "Host": "gateway",
        "Content-Type": "application/json",
        "Content-Length": str(len(body)),
    }
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"{line} HTTP/1.1\r\n{head}\r\n".encode() + body


def ordinary(n: int, headers: dict[str, str] = CREDENTIAL, upstream: str = "push") -> bytes:
    body = send_body(f"user-{n * 7919 % 1_000_000}", data={"at": time.time()})
    return written(f"POST /{upstream}/notifications", headers, body)


class Steady:
    def __init__(self, server: Server, draft: Callable[[int], bytes] = ordinary) -> None:
        self._draft, self._numbers = draft, itertools.count()
        self._url = URL(server.url)
        self._idle: list[_Connection] = []
        self._opening: set[asyncio.Task] = set()
        self.connections: set[_Connection] = set()
        self.latencies: dict[int, list[float]] = defaultdict(list)  # milliseconds, by HTTP status
        self.waiting = 0

    async def offer(self, per_second: int, seconds: float) -> None:
        start = time.perf_counter()
        for n in range(round(per_second * seconds)):
            if (early := start + n / per_second - time.perf_counter()) > 0:
                await asyncio.sleep(early)
            self._send(self._draft(next(self._numbers)))

    def close(self) -> None:
        for connection in list(self.connections):
            connection.transport.abort()

    def _send(self, request: bytes) -> None:
        began = time.perf_counter()
        self.waiting += 1
        if self._idle:
            self._idle.pop().send(request, began)
        else:
            self._opening.add(task := asyncio.create_task(self._open(request, began)))
            task.add_done_callback(self._opening.discard)

    async def _open(self, request: bytes, began: float) -> None:
        loop = asyncio.get_running_loop()
        _, connection = await loop.create_connection(
            lambda: _Connection(self), self._url.host, self._url.port
        )
        self.connections.add(connection)
        connection.send(request, began)

    def answered(self, connection: "_Connection", status: int, began: float) -> None:
        self.latencies[status].append((time.perf_counter() - began) * 1000)
        self.waiting -= 1
        self._idle.append(connection)


async def steady_latencies(
    server: Server, per_second: int, seconds: int, warm_up: Sequence[int] = ()
) -> list[float]:
    """Of the answers that follow a second at each rate of the warm-up. All must be successes."""
    load = Steady(server)
    for rate in warm_up:
        await load.offer(rate, 1)
    await load.offer(per_second, seconds)
    while load.waiting:
        await asyncio.sleep(0.01)
    load.close()
    if load.latencies.keys() != {200}:
        raise SystemExit(f"answered with {list(load.latencies)}")
    return load.latencies[200][sum(warm_up) :]


class _Connection(asyncio.Protocol):
    """Every server here answers with a Content-Length, and keeps the connection."""

    def __init__(self, load: Steady) -> None:
        self._load = load

    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport

    def send(self, request: bytes, began: float) -> None:
        self._began, self._received = began, b""
        self.transport.write(request)

    def data_received(self, data: bytes) -> None:
        self._received += data
        head, ended, body = self._received.partition(b"\r\n\r\n")
        if ended and len(body) >= int(head.partition(b"Content-Length: ")[2].partition(b"\r")[0]):
            self._load.answered(self, int(head[9:12]), self._began)

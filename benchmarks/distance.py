"""A long wire on loopback: `python -m benchmarks.distance PORT TARGET_PORT ROUND_TRIP_MS`.

It passes bytes on late in both directions, so a TLS handshake takes its round trips too.
"""

import asyncio
import gc
import sys
from collections import deque
from contextlib import suppress

import uvloop


async def carry(source: asyncio.StreamReader, target: asyncio.StreamWriter, delay: float) -> None:
    loop = asyncio.get_running_loop()
    on_the_way: deque[bytes] = deque()

    def arrive() -> None:  # takes the oldest, as timers that are due together may fire in any order
        if (data := on_the_way.popleft()) and not target.is_closing():
            target.write(data)
        else:
            target.close()

    def send(data: bytes) -> None:
        on_the_way.append(data)
        loop.call_later(delay, arrive)

    with suppress(ConnectionError):
        while data := await source.read(2**16):
            send(data)
    send(b"")


async def serve(port: int, target_port: int, round_trip_ms: int) -> None:
    round_trip = round_trip_ms / 1000

    async def connected(near_reader: asyncio.StreamReader, near_writer: asyncio.StreamWriter) -> None:
        await asyncio.sleep(round_trip)  # for TCP's own handshake
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target_port)
        await asyncio.gather(
            carry(near_reader, far_writer, round_trip / 2), carry(far_reader, near_writer, round_trip / 2)
        )

    await (await asyncio.start_server(connected, "127.0.0.1", port, backlog=4096)).serve_forever()


if __name__ == "__main__":
    gc.disable()  # its pauses would be put down to the proxies
    uvloop.run(serve(*map(int, sys.argv[1:])))

"""Ten times the allowed rate, and a provider that never answers: memory, refusals and the admin listener."""

import asyncio
import resource
import time
from collections import Counter

import aiohttp
import uvloop

from benchmarks.harness import CREDENTIAL, Bench, Server, percentile, send_body

SECONDS = 45
FREE_PLAN = "upstreams: {push: {provider: onesignal, plan: free, url: '${PROVIDER}', subscribers: 100000000}}"
PAID_PLAN = FREE_PLAN.replace("free", "paid")


async def overload(name: str, server: Server, per_second: int) -> None:
    statuses: Counter[str] = Counter()
    refusals: list[float] = []
    probes: dict[str, list[float]] = {"healthz": [], "metrics": []}
    memory: list[float] = []

    async def send(n: int) -> None:
        began = time.perf_counter()
        async with http.post(
            f"{server.url}/push/notifications", data=send_body(f"user-{n}"), headers=CREDENTIAL
        ) as answer:
            statuses[f"{answer.headers['Sendgate-Status']} {answer.status}"] += 1
            await answer.read()
            if answer.status >= 400:
                refusals.append((time.perf_counter() - began) * 1000)

    async def watch() -> None:
        while True:
            memory.append(server.megabytes())
            for path, times in probes.items():
                began = time.perf_counter()
                async with http.get(f"{server.admin_url}/{path}", raise_for_status=True) as answer:
                    await answer.read()
                times.append((time.perf_counter() - began) * 1000)
            await asyncio.sleep(0.5)

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        watching, start, sends = asyncio.create_task(watch()), time.perf_counter(), set()
        for n in range(per_second * SECONDS):
            if (early := start + n / per_second - time.perf_counter()) > 0:
                await asyncio.sleep(early)
            sends.add(task := asyncio.create_task(send(n)))
            task.add_done_callback(sends.discard)
        assert not watching.done(), watching.exception()
        print(f"{name}, {per_second:,} a second for {time.perf_counter() - start:.0f} s")
        print(f"  answers: {dict(statuses)}, {len(sends):,} still waiting")
        print(f"  refusals: p50 {percentile(refusals, 0.5):.1f} ms, p99 {percentile(refusals, 0.99):.1f} ms")
        print(
            f"  memory: {max(memory[: len(memory) // 2]):.0f} MB by half time, {max(memory):.0f} MB at most"
        )
        print("  slowest: " + ", ".join(f"/{path} {max(times):.0f} ms" for path, times in probes.items()))
        server.process.kill()
        for task in (watching, *sends):
            task.cancel()
        await asyncio.gather(watching, *sends, return_exceptions=True)


async def measure(bench: Bench) -> None:
    await overload("Ten times the free plan's rate", bench.gateway(FREE_PLAN), 1500)
    held = []
    silent = await asyncio.start_server(
        lambda reader, writer: held.append(writer), "127.0.0.1", 0, backlog=4096
    )
    url = f"http://127.0.0.1:{silent.sockets[0].getsockname()[1]}"
    await overload("A provider that hangs", bench.gateway(PAID_PLAN, PROVIDER=url), 1000)


if __name__ == "__main__":
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with Bench() as bench:
        uvloop.run(measure(bench))

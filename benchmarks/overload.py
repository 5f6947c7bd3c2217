"""Ten times the allowed rate, and a provider that never answers: memory, refusals and the admin listener."""

import asyncio
import gc
import resource
import time

import uvloop

from benchmarks.harness import Bench, Server, get, percentile
from benchmarks.steady import Steady

PLAN = "upstreams: {push: {provider: onesignal, plan: free, url: '${PROVIDER}', subscribers: 100000000%s}}"
REJECTING = ", policies: {requests: {on_limit: reject}}"


async def overload(name: str, server: Server, per_second: int, seconds: int) -> None:
    probes: dict[str, list[float]] = {"healthz": [], "metrics": []}
    memory: list[float] = []

    def probe() -> None:
        memory.append(server.megabytes())
        for path, times in probes.items():
            began = time.perf_counter()
            get(f"{server.admin_url}/{path}")
            times.append((time.perf_counter() - began) * 1000)

    load, began = Steady(server), time.perf_counter()
    offering = asyncio.create_task(load.offer(per_second, seconds))
    while not offering.done():
        await asyncio.to_thread(probe)
        await asyncio.wait([offering], timeout=0.5)
    offering.result()

    print(f"{name}: {per_second:,} a second for {time.perf_counter() - began:.0f} s")
    for status, times in sorted(load.latencies.items()):
        p50, p99 = percentile(times, 0.5), percentile(times, 0.99)
        print(f"  {status}: {len(times):,} answers, p50 {p50:,.1f} ms, p99 {p99:,.0f} ms")
    print(f"  still waiting: {load.waiting:,}")
    print(f"  memory: {max(memory[: len(memory) // 2]):.0f} MB by half time, {max(memory):.0f} MB at most")
    for path, times in probes.items():
        print(f"  /{path}: median {percentile(times, 0.5):.0f} ms, slowest {max(times):.0f} ms")
    server.process.kill()
    load.close()


async def measure(bench: Bench) -> None:
    await overload("Ten times the free plan's rate", bench.gateway(PLAN % ""), 1500, 60)
    await overload("The same, with on_limit: reject", bench.gateway(PLAN % REJECTING), 1500, 60)
    held = []
    silent = await asyncio.start_server(
        lambda reader, writer: held.append(writer), "127.0.0.1", 0, backlog=4096
    )
    url = f"http://127.0.0.1:{silent.sockets[0].getsockname()[1]}"
    # For longer than an attempt's timeout, so that those that hang also end.
    await overload("A provider that hangs", bench.gateway(PLAN % "", PROVIDER=url), 1500, 130)


if __name__ == "__main__":
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    gc.disable()  # its pauses would be put down to the gateway
    with Bench() as bench:
        uvloop.run(measure(bench))

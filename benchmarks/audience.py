"""How long a send to 20,000 aliases under a per-person cap takes to decide, and what others wait meanwhile."""

import asyncio
import itertools
import time
from statistics import median

import aiohttp
import uvloop
from aiohttp import web

from benchmarks.harness import CREDENTIAL, POLICIES, Bench, free_port, send_body

ALIASES = 20_000
ROUNDS = 7


async def measure(bench: Bench) -> None:
    arrivals: list[float] = []

    async def provider(request: web.BaseRequest) -> web.Response:
        if (request.content_length or 0) > 10_000:
            arrivals.append(time.perf_counter())
        await request.read()
        return web.json_response({"id": "616f0cec-0023-4720-a28a-7e435dbed06f"})

    await (runner := web.ServerRunner(web.Server(provider))).setup()
    await web.TCPSite(runner, "127.0.0.1", port := free_port()).start()
    policies = POLICIES.replace(
        "{max: 1000, window: 24h}", "{max: 2, window: 24h}\n        on_limit: {defer: 48h}"
    )
    url = bench.gateway(policies, PROVIDER=f"http://127.0.0.1:{port}").url + "/push/notifications"
    strangers = (f"user-{n}" for n in itertools.count())

    async def send(body: bytes) -> float:
        began = time.perf_counter()
        async with http.post(url, data=body, headers=CREDENTIAL) as answer:
            assert answer.headers["Sendgate-Status"] == "sent"
        return time.perf_counter() - began

    async def timed(people: list[str]) -> tuple[float, float, float]:
        await asyncio.sleep(3)  # one campaign at a time: the last one's writes are done
        body, others, began = send_body(*people), [], time.perf_counter()
        large = asyncio.create_task(send(body))
        while not large.done():
            others.append(await send(send_body(next(strangers))))
        return arrivals[-1] - began, await large, max(others)

    cases: dict[str, list[tuple[float, float, float]]] = {}
    async with aiohttp.ClientSession() as http:
        for _ in range(ROUNDS):
            people = list(itertools.islice(strangers, ALIASES))
            some_over = [*people[: ALIASES // 4], *itertools.islice(strangers, ALIASES * 3 // 4)]
            for name, audience in (
                ("all new", people),
                ("all counted before", people),
                ("a quarter deferred", some_over),
            ):
                cases.setdefault(name, []).append(await timed(audience))
    await runner.cleanup()

    print(f"{ALIASES:,} aliases, medians of {ROUNDS}, in ms")
    print(f"{'':20}{'at the provider':>17}{'answered':>10}{'slowest other request':>23}")
    for name, runs in cases.items():
        decided, answered, other = (median(column) * 1000 for column in zip(*runs, strict=True))
        print(f"{name:20}{decided:17.0f}{answered:10.0f}{other:23.0f}")


if __name__ == "__main__":
    with Bench() as bench:
        uvloop.run(measure(bench))

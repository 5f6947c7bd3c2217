"""A pool of ten Sendblue lines on the Blue Ocean plan, in real time, with the sandbox as the judge."""

import asyncio
from collections import Counter

import aiohttp

from benchmarks.harness import Bench, Server
from gateway.sandbox import Sandbox, Sendblue
from tests.support.texting import KEYS, LINES, contact, message, upstream

KNOWN_CONTACTS = 100
MESSAGES_EACH = 14  # a line may send 150 without a reply
NEW_CONTACTS = 200


async def send(http: aiohttp.ClientSession, gateway: Server, number: str, times: int = 1) -> list[str]:
    statuses = []
    for n in range(times):
        body = message(number, None, content=f"Message {n}")
        async with http.post(f"{gateway.url}/imessage/api/send-message", headers=KEYS, json=body) as answer:
            statuses.append(answer.headers["Sendgate-Status"])
    return statuses


async def known_contacts(http: aiohttp.ClientSession, gateway: Server, sendblue: Sendblue) -> str:
    people = [contact(n) for n in range(KNOWN_CONTACTS)]
    for n, person in enumerate(people):
        webhook = sendblue.receive(person, LINES[n % len(LINES)])
        url = f"{gateway.url}/_sendgate/webhooks/imessage"
        async with http.post(url, headers=webhook.headers, data=webhook.body, raise_for_status=True):
            pass
    answers = await asyncio.gather(*(send(http, gateway, person, MESSAGES_EACH) for person in people))
    # Idle lines take their first second's messages at once, which would flatter the rate.
    times = [delivery.at for delivery in sendblue.deliveries][10 * len(LINES) - 1 :]
    return f"{tally(answers)}; {(len(times) - 1) / (times[-1] - times[0]):.1f} a second"


async def new_contacts(http: aiohttp.ClientSession, gateway: Server, sendblue: Sendblue) -> str:
    return tally(await asyncio.gather(*(send(http, gateway, contact(n)) for n in range(NEW_CONTACTS))))


def tally(answers: list[list[str]]) -> str:
    counts = Counter(status for statuses in answers for status in statuses)
    return ", ".join(f"{count} {status}" for status, count in counts.most_common())


async def choosing(store: str) -> None:
    """The gateway's CPU for a send to a new contact, in pools of 2 and 200 lines, with room and without."""
    roomy = {"lines": {"quota": {"max": 10**6, "window": "1h"}, "per": "line"}}
    full = {"lines": {"quota": {"max": 1, "window": "1h"}, "per": "line"}}
    async with Sandbox() as box, aiohttp.ClientSession() as http:
        box.sendblue.settings.plan = "unlimited"
        for name, policies in (("with room", roomy), ("full", full)):
            costs = []
            for size in (2, 200):
                with Bench() as bench:
                    file = upstream("", pool=[f"+1212555{n:04d}" for n in range(size)], policies=policies)
                    gateway = bench.gateway(
                        file, store=bench.valkey() if store == "Valkey" else "", SANDBOX=box.url
                    )
                    for n in range(1000):
                        if n == 200:
                            before = gateway.cpu_seconds()
                        await send(http, gateway, contact(n))
                    costs.append((gateway.cpu_seconds() - before) / 800 * 1000)
            print(f"{store}, {name}: {costs[0]:.2f} ms with 2 lines, {costs[1]:.2f} ms with 200")


async def main() -> None:
    for store in ("SQLite", "Valkey"):
        await choosing(store)
        for scenario in (known_contacts, new_contacts):
            async with (
                Sandbox() as box,
                aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http,
            ):
                with Bench() as bench:
                    url = bench.valkey() if store == "Valkey" else ""
                    gateway = bench.gateway(upstream(pool=LINES), store=url, SANDBOX=box.url)
                    result = await scenario(http, gateway, box.sendblue)
                refused = box.sendblue.counters["limited"]
                print(
                    f"{store}, {scenario.__name__.replace('_', ' ')}: {result}; the sandbox refused {refused}"
                )


if __name__ == "__main__":
    asyncio.run(main())

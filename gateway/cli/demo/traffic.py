"""An ordinary day, sped up, so that every page of the console has something to show."""

import asyncio
import math
import random
import time
from collections.abc import Awaitable
from contextlib import suppress

import aiohttp

from gateway.cli.demo.app import App
from gateway.sandbox import Sandbox

_NAMES = [f"{1000 + n * 59}-customer" for n in range(150)]
_NUMBERS = [f"+1{area}55501{n:02d}" for area in (212, 312, 415) for n in range(20)]
_SHARES = {"order": 40, "sale": 8, "flash": 6, "code": 8, "digest": 8, "text": 22, "reply": 8}


async def flow(sandbox: Sandbox, app: App) -> None:
    rng = random.Random(0)
    sandbox.onesignal.faults.update(error_before=0.02, error_after=0.02, latency=0.04)
    sandbox.sendblue.faults.update(error_after=0.01, latency=0.08)
    async with asyncio.TaskGroup() as calls:
        for _ in range(5):  # one of each fate, straight away
            calls.create_task(_ignoring_errors(app.push(_NAMES[0], "Half price", campaign="flash-sale")))
            calls.create_task(_ignoring_errors(app.push(_NAMES[1], "New in", campaign="winter-sale")))
            calls.create_task(_ignoring_errors(app.push(_NAMES[2], "Your code", campaign="login-code")))
        while True:
            calls.create_task(_ignoring_errors(_next_call(rng, sandbox, app)))
            per_second = 5 + 3 * math.sin(time.monotonic() / 15)
            await asyncio.sleep(rng.expovariate(per_second))


async def _next_call(rng: random.Random, sandbox: Sandbox, app: App) -> None:
    name, number = rng.choice(_NAMES), rng.choice(_NUMBERS)
    regular = rng.choice(_NAMES[:25])
    (kind,) = rng.choices(list(_SHARES), list(_SHARES.values()))
    match kind:
        case "order":
            await app.push(name, "Your order has shipped", campaign="order-updates")
        case "sale":
            await app.push(name, "New in this week", campaign="winter-sale")
        case "flash":
            await app.push(regular, "Half price for an hour", campaign="flash-sale")
        case "code":
            await app.push(rng.choice(_NAMES[:5]), "Your code is 123456", campaign="login-code")
        case "digest":
            await app.email(f"{name}@example.com", campaign="weekly-digest")
        case "text":
            await app.text(number, f"See you at {rng.randrange(1, 12)}?", campaign="appointments")
        case "reply" if texts := list(sandbox.sendblue.deliveries)[-20:]:
            text = rng.choice(texts)
            content = rng.choices(["Yes please", "STOP", "START"], [18, 1, 1])[0]
            await sandbox.post(sandbox.sendblue.receive(text.recipients[0], text.line, content))


async def _ignoring_errors(call: Awaitable[object]) -> None:
    with suppress(aiohttp.ClientError):  # a visitor may break things on purpose
        await call

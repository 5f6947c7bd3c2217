"""Ways an app misbehaves. Each is run twice, and its result is read from the sandbox's own record.

`side` gives each run its own OneSignal app or phone number, so that neither inherits the other's counts.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial

from gateway.cli.demo.app import APP_ID, App
from gateway.sandbox import Sandbox


def _app_id(scenario: int, side: int) -> str:
    return f"{APP_ID[:-2]}{scenario}{side}"


async def _retry_blindly(send: Callable[[], Awaitable[int]]) -> None:
    for _ in range(5):
        if await send() < 500:
            return


async def burst(sandbox: Sandbox, app: App, side: int) -> str:
    app_id = _app_id(1, side)
    statuses = await asyncio.gather(*(app.push(f"user-{n}", "Hi", app_id=app_id) for n in range(400)))
    delivered = [delivery.account for delivery in sandbox.onesignal.deliveries].count(app_id)
    return f"{delivered} delivered, {statuses.count(429)} refused with 429"


async def flaky_provider(sandbox: Sandbox, app: App, side: int) -> str:
    app_id = _app_id(2, side)
    sandbox.onesignal.faults.script("error_after", None, times=10)
    await asyncio.gather(
        *(_retry_blindly(partial(app.push, f"user-{n}", str(n), app_id=app_id)) for n in range(20))
    )
    copies = Counter(delivery.text for delivery in sandbox.onesignal.deliveries if delivery.account == app_id)
    return f"{len(copies)} delivered, {copies.total() - len(copies)} duplicates"


async def lost_answers(sandbox: Sandbox, app: App, side: int) -> str:
    number = f"+1415555019{side}"
    sandbox.sendblue.faults.script("error_after", times=4)
    await _retry_blindly(partial(app.text, number, "Your table is ready"))
    sandbox.sendblue.faults.clear()
    times = sum(number in delivery.recipients for delivery in sandbox.sendblue.deliveries)
    return f"the customer got it {'once' if times == 1 else f'{times} times'}"


async def unknown_outcome(sandbox: Sandbox, app: App, side: int) -> str:
    number = f"+1415555018{side}"
    sandbox.sendblue.faults.script("error_after")
    status = await app.text_and_follow(number, "Your parcel is here")
    times = sum(number in delivery.recipients for delivery in sandbox.sendblue.deliveries)
    return f"{times} sent, and the app {f'learns it was {status.lower()}' if status else 'cannot tell'}"


async def failing_line(sandbox: Sandbox, app: App, side: int) -> str:
    line, statuses = f"+1555555011{side}", []
    # An app with no gateway has no use for its webhook.
    sandbox.sendblue.settings.update(undelivered={line: 10001}, status_webhooks=bool(side))
    for n in range(10):
        statuses.append(await app.text(f"+16465550{side}{n:02d}", "Still interested?", line=line))
        await asyncio.sleep(0.05)
    failed = sum(delivery.line == line for delivery in sandbox.sendblue.deliveries)
    return f"{failed} undelivered, line {'closed' if statuses[-1] >= 400 else 'STILL SENDING'}"


async def runaway_loop(sandbox: Sandbox, app: App, side: int) -> str:
    app_id = _app_id(3, side)
    for _ in range(25):
        await app.push(None, "Sale!", app_id=app_id)
    delivered = sum(delivery.count for delivery in sandbox.onesignal.deliveries if delivery.account == app_id)
    return f"{delivered:,} deliveries, app {'DISABLED' if sandbox.onesignal.app(app_id).disabled else 'still running'}"


SCENARIOS = {
    "Sends 400 pushes at once on a plan of 150 a second": burst,
    "Retries 20 pushes while OneSignal fails after accepting": flaky_provider,
    "Retries one text whose answers Sendblue loses": lost_answers,
    "Sends one text, loses the answer, and asks what happened": unknown_outcome,
    "Sends 10 texts from a line whose messages all fail": failing_line,
    "Loops, messaging all 1,000 subscribers 25 times": runaway_loop,
}

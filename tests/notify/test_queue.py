"""The queue over days, on virtual time."""

import asyncio
import json
from collections import Counter

from gateway import keys
from gateway.admin import views
from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.core import Gateway
from gateway.delivery.ports import NeverSent
from gateway.journal import notifications
from gateway.notify.notifier import AT_ONCE
from gateway.wire import Headers, Response
from tests.support.virtual import virtual

FILE = """
    notify: {url: "http://127.0.0.1:9/hook", secret: s3cret, %s}
    outbox: {retention: 1h}
    upstreams:
      push: {provider: onesignal}
    policies:
      cap: {quota: {max: 1, window: 30d}, per: recipient, on_limit: drop}
    """


class App:
    def __init__(self, world):
        self.clock, self.posts, self.taken, self.results = world.clock, [], [], Counter()
        self.answer = lambda event: 200
        self.headers = {}
        world.notified = lambda result: self.results.update([result])

    async def post(self, settings, request):
        self.posts.append(self.clock.now())
        await asyncio.sleep(0.05)
        if not (status := self.answer(event := json.loads(request.body))):
            raise NeverSent("could not connect")
        if status == 200:
            self.taken.append(event)
        return Response(status, Headers(self.headers))


async def start(world, settings=""):
    await world.start(FILE % settings)
    world.gateway.start_notifying((app := App(world)).post, views.detail)
    await world.push("ann")
    return app


async def end(world, count):
    ids = []
    for _ in range(count):
        ids.append((await world.push("ann")).id)
        await world.sleep(1)
    return ids


async def queued(world):
    store = world.gateway.store
    size = (await store.transact(notifications.size)).used
    assert size == await store.count(keys.NOTIFICATIONS)
    return size


@virtual
async def test_a_receiver_dead_for_two_days_gets_two_posts_a_minute_and_then_everything(world):
    app = await start(world)
    app.answer = lambda event: 0
    ids = await end(world, 500)
    await world.sleep(2 * HOUR)
    assert len(app.posts) < 2 * 120 + 3 * AT_ONCE
    world.clock.set(world.clock.now() + 2 * DAY)
    app.answer = lambda event: 200
    await world.sleep(35 * SECOND)
    assert len(app.taken) > 490
    await world.sleep(5 * MINUTE)
    assert sorted(event["data"]["id"] for event in app.taken) == sorted(ids)
    assert all(event["data"]["recipients"] for event in app.taken)  # although `retention` has passed
    assert await queued(world) == 0


@virtual
async def test_retry_after_holds_back_every_post(world):
    app = await start(world)
    app.answer, app.headers = (lambda event: 429), {"Retry-After": "600"}
    await end(world, 1)
    await world.sleep(SECOND)
    app.answer = lambda event: 200
    await end(world, 3)
    await world.sleep(598 * SECOND)
    assert len(app.posts) == 1
    await world.sleep(3 * SECOND)
    assert len(app.taken) == 4


@virtual
async def test_notifications_that_are_always_refused_do_not_hold_up_others_and_expire(world):
    app = await start(world, "give_up_after: 1h")
    refused = set()
    app.answer = lambda event: 500 if event["data"]["id"] in refused else 200
    for _ in range(100):
        refused.update(await end(world, 1))
    for expected in range(1, 6):
        await end(world, 1)
        await world.sleep(2 * MINUTE)
        assert len(app.taken) == expected
    await world.sleep(HOUR)
    assert (app.results["expired"], await queued(world)) == (100, 0)


@virtual
async def test_beyond_its_size_the_oldest_untried_are_dropped_and_counted(world):
    app = await start(world, "size: 100")
    app.answer = lambda event: 503
    ids = await end(world, 400)
    await world.sleep(3 * SECOND)
    assert (app.results["overflowed"], await queued(world)) == (300, 100)
    app.answer = lambda event: 200
    await world.sleep(10 * MINUTE)
    assert set(ids[-50:]) < {event["data"]["id"] for event in app.taken}


@virtual
async def test_a_caller_who_hung_up_is_told_by_a_notification(world):
    app = await start(world)
    world.onesignal.faults.latency = 5
    sending = asyncio.create_task(world.push("bob"))
    await world.sleep(SECOND)
    sending.cancel()
    await world.sleep(10 * SECOND)
    assert [event["type"] for event in app.taken] == ["message.sent"]


@virtual
async def test_a_fleet_posts_each_once_and_takes_over_from_a_gateway_that_dies(world):
    app, first = await start(world), world.gateway
    first.store.shared = True
    second = Gateway(first.upstreams.config, first.store, first.vault, world, world, follows_store_time=False)
    second.start_notifying(app.post, views.detail)
    await end(world, 300)
    await world.sleep(5 * SECOND)
    assert len(app.posts) == len(app.taken) == 300

    world.onesignal.faults.latency = 60
    world.gateway.tasks.spawn(world.push("bob"))
    await world.sleep(SECOND)
    ids = await end(world, 40)
    await first.stop()
    assert len([each async for each in second.owners.take_over_orphans(["push"])]) == 1
    await world.sleep(15 * SECOND)
    assert set(ids) < {event["data"]["id"] for event in app.taken}
    assert [event["type"] for event in app.taken].count("message.unknown") == 1
    await second.stop()


@virtual
async def test_without_notify_nothing_is_queued_until_a_reload_adds_it(world):
    await world.start("\n".join(line for line in FILE.splitlines() if "notify" not in line))
    world.gateway.start_notifying((app := App(world)).post, views.detail)
    await end(world, 3)
    assert await queued(world) == 0
    await world.reload(FILE % "")
    await end(world, 1)
    await world.sleep(SECOND)
    assert len(app.taken) == 1

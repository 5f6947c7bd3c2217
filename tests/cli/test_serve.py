"""`sendgate serve`, as a process."""

import asyncio
import signal
from collections import Counter
from datetime import UTC, datetime, timedelta

import aiohttp
import onesignal
import pytest
from onesignal.api.default_api import DefaultApi
from onesignal.model.language_string_map import LanguageStringMap
from onesignal.model.notification import Notification

from tests.support.calls import APP
from tests.support.files import file
from tests.support.rig import Client, policy_file, until


def cap(maximum):
    return policy_file(file(f"cap: {{quota: {{max: {maximum}, window: 1h, count: requests}}}}"))


async def test_the_official_sdk_creates_lists_and_cancels(rig, serve):
    gateway = await serve(
        file("stop: {deny: x, match: {recipient: 'external_id:no'}}", upstream="plan: free")
    ).start()

    def use_sdk():
        configuration = onesignal.Configuration(host=f"{gateway.url}/push", rest_api_key="key")
        api = DefaultApi(onesignal.ApiClient(configuration))

        def create(user, **more):
            targets = {"include_aliases": {"external_id": [user]}, "target_channel": "push"}
            return api.create_notification(
                Notification(app_id=APP, contents=LanguageStringMap(en="Hi"), **targets, **more)
            ).id

        ids = [create(user) for user in "abc"]
        assert [n.id for n in api.get_notifications(APP, limit=2, offset=1).notifications] == [ids[1], ids[0]]
        first = api.get_notifications(APP, limit=2, time_offset="2020-01-01T00:00:00.000Z")
        rest = api.get_notifications(APP, limit=2, time_offset=first.next_time_offset)
        assert [n.id for n in (*first.notifications, *rest.notifications)] == ids
        assert api.cancel_notification(
            APP, create("d", send_after=datetime.now(UTC) + timedelta(days=1))
        ).success
        with pytest.raises(onesignal.ApiException, match="policy stop"):
            create("no")

    await asyncio.to_thread(use_sdk)
    assert (len(rig.sandbox.onesignal.deliveries), rig.sandbox.onesignal.counters["limited"]) == (3, 0)


async def test_two_thousand_concurrent_sends_to_a_failing_provider_are_each_delivered_once(rig, serve):
    provider = rig.sandbox.onesignal
    provider.faults.update(error_before=0.05, drop_before=0.05, error_after=0.05, drop_after=0.05)
    gateway = await serve(file(upstream="plan: free, retry: {backoff: {first: 200ms, max: 1s}}")).start()

    async def send_all():
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
            callers = Client()
            callers.url, callers.http = gateway.url, http
            return await asyncio.gather(*(callers.push(f"user-{n}", text=str(n)) for n in range(2000)))

    # On the sandbox's own loop, the callers would keep it from seeing requests when they arrive.
    answers = await asyncio.to_thread(asyncio.run, send_all())

    accepted = {str(n) for n, answer in enumerate(answers) if answer.status in ("sent", "deferred")}
    assert len(accepted) == 2000, Counter((answer.status, answer.policy) for answer in answers)
    await until(lambda: len(provider.deliveries) >= 2000, timeout=60)
    assert Counter(delivery.text for delivery in provider.deliveries) == dict.fromkeys(accepted, 1)
    assert provider.counters["faults"] > 300
    assert provider.statuses[429] == 0


async def test_counts_keys_and_deferred_messages_survive_kill_9_and_none_is_readable_on_disk(rig, serve):
    text = file("cap: {quota: {max: 1, window: 1h}, per: person, on_limit: {defer: 1d}}")
    gateway = await serve(text).start()
    first = await gateway.push("ann-example", key="k", text="a secret")
    await gateway.push("ann-example", text="another secret")
    await gateway.kill()
    written = (
        b"".join(path.read_bytes() for path in rig.path.parent.glob("sendgate.db*"))
        + "".join(gateway.output).encode()
    )
    assert not any(
        word in written for word in (b"secret", b"ann-example", b"test-key", first.json["id"].encode() + b'"')
    )

    await gateway.start()
    again = await gateway.push("ann-example", key="k", text="a secret")
    assert (again.status, again.body) == ("replayed", first.body)
    assert (await gateway.push("ann-example", text="third")).status == "deferred"
    assert await gateway.metric("sendgate_outbox_messages", status="deferred") == 2


async def test_a_send_cut_off_by_kill_9_is_unknown_and_its_repeat_resumes_it(rig, serve):
    gateway = await serve(file()).start()
    rig.sandbox.onesignal.faults.script("hang_after")
    cut_off = asyncio.create_task(gateway.push("a"))
    await until(lambda: rig.sandbox.onesignal.deliveries)
    await gateway.kill()
    await asyncio.gather(cut_off, return_exceptions=True)

    await gateway.start()
    await until(lambda: gateway.metric("sendgate_outbox_messages", status="unknown"))
    assert ((await gateway.push("a")).status, len(rig.sandbox.onesignal.deliveries)) == ("sent", 1)


async def test_a_second_gateway_on_the_same_file_is_refused(serve):
    first, second = await serve(file()).start(), serve()
    await second.launch()
    assert await second.exited() == 1
    assert f"another gateway (process {first.process.pid}) is already using" in "".join(second.output)


async def test_sigterm_finishes_what_is_in_flight_or_waiting(rig, serve):
    gateway = await serve(file("pace: {rate: {max: 1, window: 1s}, on_limit: {wait: 9s}}")).start()
    rig.sandbox.onesignal.faults.update(latency=0.5)
    sends = asyncio.gather(*(gateway.push(user) for user in "abc"))
    await until(lambda: gateway.metric("sendgate_waiting_requests"))
    gateway.signal(signal.SIGTERM)
    assert [answer.status for answer in await sends] == ["sent"] * 3
    assert await gateway.exited() == 0


async def test_a_waiter_whose_turn_would_come_after_the_drain_is_told_so(serve):
    gateway = await serve(file("pace: {rate: {max: 1, window: 1m}, on_limit: {wait: 1h}}")).start()
    await gateway.push("a")
    waiting = asyncio.create_task(gateway.push("b"))
    await until(lambda: gateway.metric("sendgate_waiting_requests"))
    gateway.signal(signal.SIGTERM)
    assert ((await waiting).status, await gateway.exited()) == ("rejected", 0)


async def test_every_way_of_saving_reloads_and_counts_are_kept(rig, serve, tmp_path):
    def mount(version, text):
        (tmp_path / version).mkdir()
        (tmp_path / version / "sendgate.yaml").write_text(text)
        (tmp_path / "..new").symlink_to(version)
        (tmp_path / "..new").replace(tmp_path / "..data")

    def rename_over(text):
        (tmp_path / "draft").write_text(text)
        (tmp_path / "draft").replace(rig.path)

    mount("..v1", cap(1))
    rig.path.symlink_to("..data/sendgate.yaml")
    gateway = await serve().start()
    await gateway.push("a")
    for reloads, save in enumerate(
        [lambda text: mount("..v2", text), rename_over, rig.path.write_text], start=1
    ):
        save(cap(reloads + 1))
        await until(lambda reloads=reloads: len(gateway.logged("reloaded")) >= reloads)
        assert [(await gateway.push("a")).status for _ in range(2)] == ["sent", "rejected"]
    gateway.signal(signal.SIGHUP)
    await until(lambda: len(gateway.logged("reloaded")) >= 4)


async def test_a_bad_reload_keeps_the_old_policies_and_says_so(rig, serve):
    rig.path.write_text(cap(1))
    gateway = await serve().start()
    rig.path.write_text(cap(9).replace("window", "widnow"))
    (line,) = await until(lambda: gateway.logged("reload failed"))
    assert any("sendgate.yaml:8" in problem and "window" in problem for problem in line["problems"])
    assert await gateway.metric("sendgate_config_reloads_total", result="failure") == 1
    assert [(await gateway.push("a")).status for _ in range(2)] == ["sent", "rejected"]
    assert [(await gateway.admin("GET", path)).code for path in ("/healthz", "/readyz")] == [200, 200]


async def test_a_request_that_is_not_http_is_not_quoted_in_the_log(serve):
    gateway = await serve(file()).start()
    reader, writer = await asyncio.open_connection("127.0.0.1", int(gateway.url.rpartition(":")[2]))
    writer.write(b"GET /push/x HTTP/1.1\r\nAuthorization: Key hunter2\x00\r\n\r\n")
    await reader.read()
    writer.close()
    await until(lambda: gateway.logged("a request was not valid HTTP"))
    assert "hunter2" not in "".join(gateway.output)

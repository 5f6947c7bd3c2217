"""`status`, `pause`, `resume` and `messages show`, against a running gateway."""

import asyncio
import json
import re

import pytest
import trustme
from click.testing import CliRunner
from structlog.testing import capture_logs

from gateway.cli import main
from gateway.clock import DAY, SECOND
from gateway.config import ConfigError
from gateway.config.loader import load_admin
from tests.support import texting
from tests.support.api import CAPPED, USERS, as_, call, hold_one, promote, text
from tests.support.rig import until


async def sendgate(*arguments, **environ):
    with capture_logs():  # the gateway's, which share this process's output
        return await asyncio.to_thread(CliRunner(catch_exceptions=False).invoke, main, arguments, env=environ)


@pytest.fixture
async def run(rig):
    await rig.start(USERS + CAPPED.replace("provider: onesignal,", "provider: onesignal, plan: free,"))
    return lambda *arguments, user="ola": sendgate(
        *arguments, SENDGATE_ADMIN_URL=rig.admin_url, SENDGATE_ADMIN_TOKEN=f"{user}-token"
    )


async def test_status_says_who_paused_what_and_why(rig, run):
    await promote(rig, "spring", "ann")
    assert (await run("pause", "campaign", "spring", "--reason", "Wrong \x1b[2J price")).stderr == ""
    await run("pause", "upstream", "text")
    assert (await promote(rig, "spring", "bob")).policy == "push/paused"
    shown = (await run("status", user="vic")).stdout
    assert re.search(r"The campaign spring was paused by ola at \S+: Wrong \\x1b\[2J price", shown)
    assert re.search(r"HEALTH +SENT .*\npush +ok +1 .*\ntext +paused", shown)
    assert re.search(r"cap +1 of 1 +person", shown)

    refused = await run("resume", "campaign", "spring", user="vic")
    assert (refused.exit_code, "`vic` is a viewer" in refused.stderr) == (1, True)
    assert (await run("resume", "campaign", "spring")).stdout == "Resumed the campaign spring.\n"
    assert [each["name"] for each in json.loads((await run("status", "--json")).stdout)["pauses"]] == ["text"]


async def test_a_mistyped_name_gets_a_suggestion(rig, run):
    await promote(rig, "spring", "ann")
    for arguments, meant in (
        (("pause", "upstream", "psuh"), "push"),
        (("pause", "campaign", "sprnig"), "spring"),
        (("messages", "list", "--policy", "caps"), "cap"),
        (("messages", "retry", "--policy", "optout"), "opt-out"),
        (("messages", "list", "--json", "--policy", "text/pause"), "text/paused"),
        (("messages", "list", "--policy", "text/line-stat"), "text/line-state"),
    ):
        assert f"did you mean `{meant}`?" in (await run(*arguments)).stderr
    assert (await run("messages", "list", "--policy", "cap")).stderr == "No messages match.\n"


async def test_show_gives_a_messages_story_and_an_action_its_reason(rig, run):
    _, dropped = [await promote(rig, "spring", "ann") for _ in range(2)]
    await run("messages", "cancel", dropped.id, "--reason", "Stale")
    shown = (await run("messages", "show", dropped.id)).stdout
    assert re.search(r"status +cancelled\n(.*\n)*recipients +external_id:ann\n", shown)
    assert re.findall(r"(?m)^\d\S+Z +(\w+)", shown) == ["received", "undeliverable", "cancelled"]
    assert (await call(rig, "GET", "/api/audit", headers=as_("vic")))["entries"][0]["reason"] == "Stale"
    assert "no message has that id" in (await run("messages", "show", "nothing")).stderr


async def test_over_tls_the_files_own_certificate_is_trusted_or_else_an_authority(rig, tmp_path):
    def file(name, listen, pem):
        admin = {"listen": listen, "tls": {"cert": pem, "key": pem}}
        (tmp_path / name).write_text(f"version: 1\nlisten: 127.0.0.1:0\nadmin: {json.dumps(admin)}{CAPPED}")
        return str(tmp_path / name)

    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    for pem in ("own.pem", "other.pem"):
        authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / pem)
    file(rig.path.name, "127.0.0.1:0", "own.pem")
    address = (await rig.start()).admin_url.removeprefix("https://")
    named = rig.admin_url.replace("127.0.0.1", "localhost")
    for options, is_trusted in (
        (("--file", file("same.yaml", address, "own.pem")), True),
        (("--file", file("another.yaml", address, "other.pem")), False),
        (("--url", named, "--ca", str(ca)), True),
        (("--url", rig.admin_url, "--ca", str(ca)), False),
        (("--url", named), False),
    ):
        result = await sendgate("status", *options, SANDBOX=rig.sandbox.url)
        assert (result.exit_code, "cannot trust" in result.stderr) == (
            (0, False) if is_trusted else (1, True)
        )


async def test_plain_http_to_a_tls_listener_gets_a_hint(rig, tmp_path):
    trustme.CA().issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    await rig.start('admin: {listen: "127.0.0.1:0", tls: {cert: own.pem, key: own.pem}}' + CAPPED)
    result = await sendgate("status", "--url", rig.admin_url.removeprefix("https://"))
    assert "write https:// in --url" in result.stderr


async def test_a_mistake_elsewhere_in_the_file_does_not_disable_the_emergency_stop(rig, run, tmp_path):
    admin = f'admin: {{listen: "{rig.admin_url.removeprefix("http://")}", token: ola-token}}'
    file = tmp_path / "broken.yaml"
    file.write_text(f"version: 1\nbogus: 1\n{admin}{CAPPED.replace('quota', 'qouta')}")
    assert (await sendgate("pause", "upstream", "push", "--file", str(file))).exit_code == 0
    assert (await promote(rig, "spring", "ann")).policy == "push/paused"


@pytest.mark.parametrize(
    "rest", ["", f"admn: {{listen: 1}}{CAPPED}", f"admin: {{lisen: 1}}{CAPPED}", f"admin: 1{CAPPED}"]
)
def test_a_mistake_in_admin_is_not_taken_for_the_default_address(tmp_path, rest):
    (file := tmp_path / "sendgate.yaml").write_text(f"version: 1\n{rest}")
    with pytest.raises(ConfigError):
        load_admin(file)


async def test_show_says_when_there_is_room_and_what_a_shadow_would_have_stopped(rig):
    await rig.start(CAPPED + "  trial: {quota: {max: 1, window: 1h, count: requests}, shadow: true}\n")
    _, dropped = [await promote(rig, "spring", "ann") for _ in range(2)]

    async def shown():
        return (await sendgate("messages", "show", dropped.id, "--url", rig.admin_url)).stdout

    assert re.search(r"limit +1 of 1 in 24 hours; room at \d\S+Z\nshadow_policies +trial\n", await shown())
    rig.advance(DAY + SECOND)
    assert "0 of 1 in 24 hours; room now" in await shown()


async def status(rig):
    return (await sendgate("status", "--url", rig.admin_url)).stdout


async def test_status_does_not_leave_out_a_limit_whose_use_is_not_known(rig):
    await promote(await rig.start(CAPPED), "spring", "ann")
    await rig.stop()
    assert re.search(r"cap +unknown of 1", await status(await rig.start()))


async def test_status_tells_of_held_messages_and_unknown_routes(rig):
    await hold_one(await rig.start(CAPPED))
    await rig.request("POST", "/text/api/novelty", json={})
    shown = await status(rig)
    assert "the provider of push refuses their credential: 1." in shown
    assert "Unknown route POST /api/novelty of text: 1 forwarded" in shown


async def test_status_tells_of_undelivered_messages_and_a_closed_line(rig):
    await rig.start("""
        upstreams:
          text: {provider: sendblue, url: "${SANDBOX}/sendblue", webhook: {secret: sandbox-secret}}
        policies:
          sick: {failure_rate: {max: 0%, of_last: 5, pause: 1h}, per: line}
        """)
    standin, url = rig.sandbox.sendblue, f"{rig.url}/_sendgate/webhooks/text"
    standin.settings.update(webhook_url=url, status_webhooks=True, undelivered={"+1415": 10001})
    await text(rig, "+14155550123")
    await until(lambda: standin.counters["webhooks"])
    shown = await status(rig)
    assert "reported undelivered since this start: 1." in shown
    assert "sick has closed line +15555550100 until" in shown


async def test_status_tells_of_undelivered_messages_and_a_closed_count(rig):
    sick = {"failure_rate": {"max": "20%", "of_last": 10, "pause": "30m"}, "per": "line"}
    await rig.start(texting.upstream(plan="", policies={"sick": sick}))
    rig.sandbox.sendblue.settings.update(
        plan="unlimited",
        webhook_url=f"{rig.url}/_sendgate/webhooks/imessage",
        status_webhooks=True,
        undelivered={texting.LINE: 10001},
    )
    for n in range(3):
        body = texting.message(texting.contact(n), texting.LINE)
        await rig.request("POST", "/imessage/api/send-message", json=body, headers=texting.KEYS)

    async def all_are_undelivered():
        return await rig.metric("sendgate_receipts_total", receipt="undelivered") == 3

    await until(all_are_undelivered)
    shown = await status(rig)
    assert "the provider of imessage reported undelivered since this start: 3." in shown
    assert f"so imessage/sick has closed line {texting.LINE} until 2" in shown


async def test_status_tells_of_a_line_that_takes_no_new_contacts(rig):
    rig.sandbox.sendblue.block_line(texting.LINE)
    await rig.start(texting.upstream(credentials={"id": "id", "secret": "real"}))
    await until(lambda: rig.metric("sendgate_line_state", line=texting.LINE, state="offline"))
    assert f"The line {texting.LINE} of imessage is offline, and takes no new contacts." in await status(rig)

"""`sendgate messages`, against a running gateway."""

import asyncio
import json

import pytest
from click.testing import CliRunner
from structlog.testing import capture_logs

from gateway.admin import messages as routes
from gateway.cli import main, messages
from gateway.journal import allowance
from tests.support.api import CAPPED, hold_one, promote, text
from tests.support.rig import until


@pytest.fixture
async def run(rig, monkeypatch):
    """With a policy file whose token is at hand, and whose other variables are not."""
    monkeypatch.setattr(routes, "_PATIENCE", 30_000)
    await rig.start(f'admin: {{listen: "127.0.0.1:0", token: s3cret}}\n{CAPPED}')
    file = rig.path.with_name("operator.yaml")
    file.write_text(
        f'version: 1\nadmin: {{listen: "{rig.admin_url.removeprefix("http://")}", token: s3cret}}\n'
        'upstreams:\n  push: {provider: onesignal, api_key: "${NOT_SET}"}'
    )

    async def run(name, *arguments, **options):
        arguments = ["messages", name, "--file", str(file), *arguments]
        with capture_logs():  # the gateway's, which share this process's output
            return await asyncio.to_thread(
                CliRunner(catch_exceptions=False).invoke, main, arguments, **options
            )

    return run


async def held_back(rig, campaign, count):
    return [(await promote(rig, campaign, campaign)).id for _ in range(count + 1)][1:]


def fates(result):
    return [(each["id"], each["status"]) for each in map(json.loads, result.stdout.splitlines())]


async def test_list_prints_a_table_or_json(rig, run):
    older, newer = await held_back(rig, "spring", 2)
    table = await run("list", "--status", "undeliverable", "-n", "1")
    head, row = (line.split() for line in table.stdout.splitlines())
    assert head == ["ID", "CREATED", "STATUS", "UPSTREAM", "CAMPAIGN", "RECIPIENTS", "POLICY", "CLIENT"]
    assert [row[0], *row[2:-1]] == [newer, "undeliverable", "push", "spring", "external_id:spr…", "cap"]
    assert "There are more" in table.stderr
    assert len(fates(await run("list", "--since", "1h", "--json"))) == 3
    assert fates(await run("list", "--until", "1h", "--json")) == []
    assert fates(await run("list", "--policy", "cap", "--json")) == [
        (newer, "undeliverable"),
        (older, "undeliverable"),
    ]
    assert "No messages" in (await run("list", "--person", "415 555 0123")).stderr


async def test_a_campaign_cannot_steer_the_terminal(rig, run):
    await rig.push("ann", name="\x1b[2Jgone")
    assert "\\x1b[2Jgone" in (await run("list")).stdout


async def test_retry_by_filter_asks_first_and_goes_oldest_first(rig, run, monkeypatch):
    monkeypatch.setattr(messages, "_BATCH", 2)
    dropped = await held_back(rig, "spring", 3)
    await held_back(rig, "summer", 1)
    declined = await run("retry", "--campaign", "spring", "--ignore-limits", input="n\n")
    assert declined.exit_code == 1 and "Retry 3 undeliverable messages?" in declined.stderr
    assert len(rig.sandbox.onesignal.deliveries) == 2
    agreed = await run("retry", "--campaign", "spring", "--ignore-limits", "--json", "--yes")
    assert fates(agreed) == [(id, "sent") for id in dropped]


async def test_retry_says_what_stopped_a_message_again(rig, run):
    (dropped,) = await held_back(rig, "spring", 1)
    assert (await run("retry", dropped)).stdout == f"{dropped}  undeliverable  cap: the limit is reached\n"


async def test_cancel_does_what_it_can_and_fails_for_the_rest(rig, run):
    (deferred,) = await held_back(rig, "patient", 1)
    result = await run("cancel", deferred, "nonsense", "--json")
    assert (result.exit_code, fates(result)) == (1, [(deferred, "cancelled")])
    assert "nonsense  no message has that id" in result.stderr
    assert (
        (await run("cancel")).exit_code
        == (await run("cancel", deferred, "--status", "deferred")).exit_code
        == 2
    )


async def test_settle_must_be_told_which_way(rig, run):
    rig.sandbox.sendblue.faults.script("error_before")
    unknown = (await text(rig, "+14155550123")).id
    assert (await run("settle", unknown)).exit_code == 2
    assert fates(await run("settle", unknown, "--not-sent", "--json")) == [(unknown, "failed")]


async def test_a_failure_to_connect_names_its_cause(rig, run):
    assert "SENDGATE_ADMIN_TOKEN" in (await run("list", "--url", rig.admin_url)).stderr
    assert (await run("list", "--url", rig.admin_url, env={"SENDGATE_ADMIN_TOKEN": "s3cret"})).exit_code == 0
    assert "not a gateway's admin listener" in (await run("list", "--url", rig.url)).stderr
    assert "give --url" in (await run("list", "--file", str(rig.path.with_name("absent.yaml")))).stderr
    await rig.stop()
    assert f"no answer from a gateway at {rig.admin_url}" in (await run("list")).stderr


async def test_a_merged_record_shows_its_count(rig, run, monkeypatch):
    monkeypatch.setattr(allowance, "BURST", 0)
    await held_back(rig, "strict", 3)
    assert "(3 merged)" in (await run("list", "--recipient", "strict", "--status", "rejected")).stdout


@pytest.mark.parametrize("given", [{"input": "new-key\n"}, {"env": {"SENDGATE_NEW_CREDENTIAL": "new-key"}}])
async def test_held_messages_are_given_a_new_credential(rig, run, given):
    assert "no message is held" in (await run("credential", "push", **given)).output
    await hold_one(rig)
    client = (await run("list", "--policy", "push/credential")).stdout.split()[-1]
    assert len((await run("list", "--client", client, "--json")).stdout.splitlines()) == 2
    assert "No messages" in (await run("list", "--client", "another")).output
    assert "`secret` is empty" in (await run("credential", "push", input="")).output
    assert (await run("credential", "push", "--replaces", "another", **given)).exit_code == 1
    assert (
        await run("credential", "push", "--replaces", client, **given)
    ).output == "Gave it to 1 message.\n"
    await until(lambda: len(rig.sandbox.onesignal.deliveries) == 2)

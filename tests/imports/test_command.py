"""`sendgate import`, beside a running gateway."""

import asyncio
import gzip
import os
from uuid import uuid4

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.clock import DAY, HOUR, rfc3339
from tests.support.calls import APP, AUTH
from tests.support.rig import policy_file
from tests.support.texting import ANN, BOB, CY, KEYS, LINE, LINES, contact, message, upstream

PUSH = "upstreams:\n  push: {provider: onesignal, url: '${SANDBOX}/onesignal'}\n"
EXPORT = f"""id,identifier,device_type,invalid_identifier,notification_types,external_user_id
00000000-0000-4000-8000-000000000001,{ANN},14,t,-2,ann
00000000-0000-4000-8000-000000000002,1.41556E+10,14,t,-2,cy
00000000-0000-4000-8000-000000000003,{BOB},14,f,1,bob
"""


@pytest.fixture
def run(rig):
    """Without content, the file is the last one, untouched."""
    data = rig.path.with_name("data.csv")

    async def run(content, *options, name="imessage"):
        if content is not None:
            data.write_bytes(content.encode() if isinstance(content, str) else content)
            os.utime(data, (saved := data.stat().st_mtime - 60, saved))
        arguments = ["import", str(rig.path), name, str(data), *options]
        return await asyncio.to_thread(
            CliRunner().invoke, main, arguments, env=rig.environ, catch_exceptions=False
        )

    return run


async def send(rig, number):
    return await rig.request("POST", "/imessage/api/send-message", headers=KEYS, json=message(number, None))


async def test_imported_contacts_are_not_new_and_keep_their_lines(rig_on_each_store, run):
    rig = await rig_on_each_store.start(
        upstream(pool=LINES, policies={"new-contacts-hourly": {"quota": {"max": 0}}})
    )
    assert (await send(rig, ANN)).status == "rejected"
    now = rig.clock.now()
    rows = [(ANN, LINES[4], "out", DAY), (ANN, LINES[2], "in", 2 * DAY), (BOB, LINE, "in", 31 * DAY)]
    rows += [(contact(n), LINES[7], "in", HOUR) for n in range(10, 310)]
    lines = "".join(f"{number},{line},{way},{rfc3339(now - age)}\n" for number, line, way, age in rows)
    for _ in range(2):
        result = await run(f"Number,Line,Direction,Date\n{lines}")
        assert (result.exit_code, result.stdout) == (0, "Rows: 303 loaded, 0 with nothing to load, 0 bad.\n")
        assert [(await send(rig, n)).json["from_number"] for n in (ANN, contact(309))] == [LINES[4], LINES[7]]
        assert (await send(rig, BOB)).policy == "imessage/new-contacts-hourly"


async def test_good_rows_are_loaded_and_bad_ones_reported(rig, run):
    await rig.start(upstream())
    result = await run(
        f"Export\nPhone;Opted out\n{ANN};yes\n\n1,41556E+10;yes\n{BOB};no\n{CY};perhaps\n".encode("utf-16")
    )
    assert (result.exit_code, result.stdout) == (1, "Rows: 1 loaded, 1 with nothing to load, 2 bad.\n")
    assert [line.split(": ")[:2] for line in result.stderr.splitlines()] == [
        ["row 5", "phone"],
        ["row 7", "opted_out"],
    ]
    assert [(await send(rig, number)).code for number in (ANN, BOB, CY)] == [403, 200, 200]


async def test_importing_again_does_not_undo_a_later_start(rig, run):
    await rig.start(upstream())
    await run(f"phone\n{ANN}\n", "--opted-out")
    assert (await send(rig, ANN)).code == 403
    start = rig.sandbox.sendblue.receive(ANN, LINE, "START")
    await rig.request("POST", "/_sendgate/webhooks/imessage", headers=start.headers, data=start.body)
    assert (await run(None, "--opted-out")).exit_code == 0
    assert (await send(rig, ANN)).code == 200


async def test_an_import_before_the_first_start_is_kept(rig, run):
    rig.path.write_text(policy_file(upstream()))
    await run(f"phone\n{ANN}\n", "--opted-out")
    assert (await send(await rig.start(), ANN)).code == 403


@pytest.mark.parametrize(
    "content",
    [
        EXPORT.encode(),
        gzip.compress(EXPORT.encode()),
        f"Subscriptions\n\n{EXPORT.upper().replace(',', ';')}".encode("utf-16"),
    ],
    ids=["plain", "gzip", "spreadsheet"],
)
async def test_onesignals_export_teaches_who_is_unsubscribed(rig_on_each_store, run, content):
    rig = await rig_on_each_store.start(PUSH)
    for _ in range(2):
        result = await run(content, "--app-id", APP.upper(), name="push")
        assert (result.exit_code, result.stdout) == (1, "Rows: 2 loaded, 0 with nothing to load, 1 bad.\n")
        assert "identifier: a spreadsheet has rounded it to 1.41556E+10" in result.stderr
        for number, status in ((ANN, "rejected"), (BOB, "sent")):
            body = {"app_id": APP, "include_phone_numbers": [number], "contents": {"en": "Hi"}}
            assert (
                await rig.request("POST", "/push/notifications", headers=AUTH, json=body)
            ).status == status


async def test_two_people_become_one_when_an_export_gives_a_user_the_number_of_the_other(
    rig_on_each_store, run
):
    def export(user, *subscriptions):
        rows = "".join(f"{uuid4()},{address},{kind},f,{user}\n" for address, kind in subscriptions)
        return f"id,identifier,device_type,invalid_identifier,external_user_id\n{rows}"

    rig = await rig_on_each_store.start(PUSH + "policies: {cap: {quota: {max: 1, window: 24h}, per: person}}")
    in_another_app = export("a-1", (ANN, "SMS"), ("ann@example.com", "Email"))
    assert (await run(in_another_app, "--app-id", str(uuid4()), name="push")).exit_code == 0
    assert (
        await run(export("ann", ("ab12", "iOS"), (ANN, "SMS")), "--app-id", APP, name="push")
    ).exit_code == 0
    assert (await rig.push("ann")).status == "sent"
    assert (await rig.push(include_phone_numbers=[ANN])).policy == "cap"
    assert (await rig.push(email_to=["ann@example.com"])).policy == "cap"


@pytest.mark.parametrize(
    ("name", "content", "options", "complaint"),
    [
        ("nobody", "", [], "choose from imessage, push"),
        ("push", EXPORT, [], "--app-id"),
        ("imessage", EXPORT, [], "imessage is sendblue"),
        ("imessage", f"phone\n{ANN}\n", [], "--opted-out"),
        ("imessage", "", ["--line", "mine"], "--line"),
        ("imessage", "", ["--zone", "Mars"], "not a time zone"),
        ("imessage", "", ["--encoding", "rot13"], "not an encoding"),
    ],
)
async def test_a_mistake_is_named_before_the_store_is_touched(rig, run, name, content, options, complaint):
    rig.path.write_text(policy_file(upstream() + PUSH.removeprefix("upstreams:\n")))
    result = await run(content, *options, name=name)
    assert result.exit_code != 0
    assert complaint in result.stderr
    assert not rig.path.with_name("sendgate.db").exists()

"""`sendgate import`, beside a running gateway."""

import asyncio
import gzip
import os
from base64 import b64encode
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
    assert [line.split(": ")[:2] for line in result.stderr.splitlines() if line.startswith("row")] == [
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


async def codes(rig, *numbers):
    return [(await send(rig, number)).code for number in numbers]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        *(
            (f"number,line,direction,date,{text}\n{ANN},{LINE},in,2026-01-01,STOP\n", [])
            for text in ("Message Body", "messageText")
        ),
        (
            f"Nr,line,direction,date,Antwort\n{ANN},{LINE},in,2026-01-01,Stop",
            ["--column=nr=contact", "--column=Antwort=content"],
        ),
        (f"from,to,date,body\n{ANN},{LINE},2026-01-01,STOP\n{LINE},{BOB},2026-01-01,STOP", ["--line", LINE]),
        (f"number,line,direction,date,body,group_id\n{ANN},{LINE},in,2026-01-01,STOP,NULL\n", []),
        (f"phone,status\n{ANN},unsubscribed\n{BOB},subscribed\n", []),
        (f"phone,status\n{ANN},Opted-out\n{BOB},subscribed\n", ["--opted-out"]),
        (f"Mobile Number,Subscribed?\n{ANN},no\n{BOB},yes\n", []),
        (f"phone,SMS Opt Out,Email Opt Out\n{ANN},1,0\n{BOB},0,1\n", []),
        (f"recipient,unsubscribed\n{ANN},1767225600\n{BOB},\n", []),
        (f"{ANN}\n", ["--opted-out"]),
        (f"Do not text\n\n{ANN}\n{CY}", ["--opted-out"]),
        (f"Ann;{ANN};ann@example.com\nCy;{CY};\n", ["--opted-out"]),
        (f"phone,keyword\n{ANN},STOP\n", ["--opted-out"]),
    ],
)
async def test_however_a_file_says_it_only_those_who_opted_out_are_refused(rig, run, content, options):
    await rig.start(upstream())
    assert (await run(content, *options)).exit_code == 0
    assert await codes(rig, ANN, BOB) == [403, 200]


@pytest.mark.parametrize(
    ("column", "cell"),
    [("last_answer", "Stop."), ("accepts_marketing", "no"), ("status", "abgemeldet"), ("tag", "opted out")],
)
async def test_a_column_that_may_hold_opt_outs_is_not_passed_over_in_silence(rig, run, column, cell):
    rig.path.write_text(policy_file(upstream()))
    result = await run(
        f"phone,line,last_sent,{column}\n{BOB},{LINE},2026-01-01,\n{ANN},{LINE},2026-01-01,{cell}"
    )
    assert result.exit_code == 1
    assert f"the column {column} may hold opt-outs that were not read: in row 3" in result.stderr
    assert (await run(None, "--column", f"{column}=ignore")).exit_code == 0


async def test_a_dry_run_says_what_it_read_and_stores_nothing(rig, run):
    rig.path.write_text(policy_file(upstream()))
    rows = f"{ANN},in,12/1/2025,STOP,a\n{BOB},in,12/15/2025,START,b\n{CY},in,soon,Hi,c\n"
    result = await run(f"Number,Direction,Date,Message Body,Agent\n{rows}", "--dry-run", "--line", LINE)
    assert result.exit_code == 1
    assert result.output.splitlines() == [
        "Columns used: number (as contact), direction, date, message_body (as content).",
        "Columns ignored: agent.",
        "Dates are read month-first, as some of them must be.",
        "row 4: date: it is not a date; write it like 2030-01-31T09:00:00Z",
        "Opt-outs found: 1. Opt-ins found: 1.",
        "Rows: 2 would be loaded, 0 with nothing to load, 1 bad.",
        "This was a dry run: nothing was stored.",
    ]
    assert not rig.path.with_name("sendgate.db").exists()


@pytest.mark.parametrize(("proof", "code"), [("12/15/2025", 403), ("15/12/2025", 200)])
async def test_a_later_date_settles_the_order_of_days_and_months(rig, run, proof, code):
    await rig.start(upstream())
    rows = f"{ANN},in,12/1/2025,STOP\n{ANN},in,2025-06-01,START\n{BOB},in,{proof},Hi\n"
    assert (await run(f"number,direction,date,text\n{rows}", "--line", LINE)).exit_code == 0
    assert await codes(rig, ANN) == [code]


async def test_a_start_to_another_line_leaves_the_first_closed(rig, run):
    await rig.start(upstream(opt_outs={"stop_words": ["Arrêt"]}))
    rows = f"{ANN},{LINES[0]},Inbound.,2026-01-01,ARRET\n{ANN},{LINES[1]},in,2026-01-02,START\n"
    assert (await run(f"number,line,direction,date,text\n{rows}")).exit_code == 0
    for line, code in ((LINES[0], 403), (LINES[1], 200)):
        answer = await rig.request(
            "POST", "/imessage/api/send-message", headers=KEYS, json=message(ANN, line)
        )
        assert answer.code == code


async def test_dates_in_both_orders_settle_nothing(rig, run):
    rig.path.write_text(policy_file(upstream()))
    result = await run(f"phone,opted_out_at\n{ANN},12/1/2025\n{BOB},12/15/2025\n{CY},15/12/2025\n")
    assert "row 2: opted_out_at: 12/1/2025 can be read two ways" in result.stderr


async def test_a_mistyped_first_number_of_a_list_is_a_bad_row_and_no_title(rig, run):
    rig.path.write_text(policy_file(upstream()))
    result = await run(f"555-0123\n{ANN}\n", "--opted-out")
    assert (result.exit_code, result.stdout) == (1, "Rows: 1 loaded, 0 with nothing to load, 1 bad.\n")


async def test_a_pipe_is_read_like_a_file(rig, run):
    await rig.start(upstream())
    os.mkfifo(pipe := rig.path.with_name("data.csv"))
    writing = asyncio.to_thread(pipe.write_bytes, gzip.compress(f"{ANN}\n".encode()))
    await asyncio.gather(run(None, "--opted-out"), writing)
    assert await codes(rig, ANN, BOB) == [403, 200]


@pytest.mark.parametrize("placeholder", ["NULL", "\\N", "undefined", "0", "#N/A"])
async def test_a_placeholder_does_not_make_two_users_one(rig, run, placeholder):
    await rig.start(PUSH + "policies: {cap: {quota: {max: 1, window: 24h}, per: person}}")
    rows = "".join(f"{uuid4()},{number},14,f,{placeholder},{placeholder}\n" for number in (ANN, BOB))
    header = "id,identifier,device_type,invalid_identifier,external_user_id,onesignal_id"
    assert (await run(f"{header}\n{rows}", "--app-id", APP, name="push")).exit_code == 0
    sends = [await rig.push(include_phone_numbers=[number]) for number in (ANN, BOB, ANN)]
    assert [each.status for each in sends] == ["sent", "sent", "rejected"]


async def test_twilios_own_export_is_loaded(rig, run):
    account = "AC" + "1" * 32
    await rig.start("upstreams:\n  sms: {provider: twilio, url: '${SANDBOX}/twilio'}\n")
    rows = [
        (ANN, LINE, "Stop", "received", 0, "inbound"),
        (LINE, BOB, "Sale", "failed", 21610, "outbound-api"),
        ("Acme", CY, "Reply STOP to end", "delivered", 0, "outbound-api"),
        (f"whatsapp:{CY}", f"whatsapp:{LINE}", "Hi", "received", 0, "inbound"),
    ]
    result = await run(
        "From,To,Body,Status,SentDate,ApiVersion,NumSegments,ErrorCode,AccountSid,Sid,Direction,Price,PriceUnit\n"
        + "".join(
            f"{sender},{to},{body},{status},2026-01-05T09:00:00-08:00,2010-04-01,1,{code},{account},SM1,{way},,USD\n"
            for sender, to, body, status, code, way in rows
        ),
        name="sms",
    )
    assert (result.exit_code, result.stdout) == (0, "Rows: 4 loaded, 0 with nothing to load, 0 bad.\n")
    for number, code in ((ANN, 403), (BOB, 403), (CY, 201)):
        answer = await rig.request(
            "POST",
            f"/sms/2010-04-01/Accounts/{account}/Messages.json",
            headers={"Authorization": "Basic " + b64encode(f"{account}:token".encode()).decode()},
            data={"From": LINE, "To": number, "Body": "Hi"},
        )
        assert answer.code == code
    assert "not the account" in (await run(None, "--account", "AC" + "2" * 32, name="sms")).stderr


@pytest.mark.parametrize(
    ("name", "content", "options", "complaint"),
    [
        ("nobody", "", [], "choose from imessage, push"),
        ("push", EXPORT, [], "--app-id"),
        ("imessage", EXPORT, [], "imessage is sendblue"),
        ("imessage", f"phone\n{ANN}\n", [], "--opted-out"),
        ("imessage", f"{ANN}\n", [], "--opted-out"),
        ("imessage", f"{ANN},yes\n{BOB},no\n", ["--opted-out"], "add a header"),
        ("imessage", f"{LINE},{ANN}\n", ["--opted-out"], "which of a row's addresses"),
        ("imessage", f"Telefon,Abgemeldet\n{ANN},ja\n", ["--opted-out"], "--column"),
        ("imessage", f"phone,list\n{ANN},\n{BOB},subscribed\n", ["--opted-out"], "some have not opted out"),
        ("imessage", f"phone,optout\n{ANN},1\n", ["--column", "note=ignore"], "no column note"),
        ("imessage", "", ["--column", "note=colour"], "one of these roles"),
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

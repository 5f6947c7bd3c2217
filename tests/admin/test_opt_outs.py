"""An operator records and lifts opt-outs: in the API, the terminal and the console."""

import asyncio
import json

import pytest
from click.testing import CliRunner
from playwright.async_api import expect
from structlog.testing import capture_logs

from gateway.cli import main
from tests.admin.test_console import MARKUP, agree, button, page, region
from tests.people.test_consent import ANN, A, B, C, open_lines, says, twilio

__all__ = ["page"]


async def decide(rig, action, address=ANN, **body):
    return await rig.admin("POST", f"/api/people/{address}/{action}", json=body)


async def test_an_opt_out_holds_in_an_account_not_yet_seen_until_it_is_lifted(rig):
    await rig.start(twilio())
    (recorded,) = (await decide(rig, "opt-out", "(415) 555-0123", reason="By phone")).json["opt_outs"]
    assert (recorded["address"], recorded["scope"], recorded["reason"]) == (ANN, "*", "By phone")
    assert await open_lines(rig) == await open_lines(rig, channel="whatsapp:") == []
    await says(rig, "STOP")
    person = (await decide(rig, "opt-in", reason="Signed up again")).json
    assert (person["opted_out"], person["consents"][0]["evidence"]) == (False, "Signed up again")
    assert await open_lines(rig) == [A, B, C]


async def test_the_person_can_reopen_a_line_that_an_operator_closed(rig):
    await rig.start(twilio())
    await decide(rig, "opt-out", reason="By phone")
    await says(rig, "START", B)
    assert await open_lines(rig) == [B]
    (opt_out,) = (await rig.admin("GET", f"/api/people/{ANN}")).json["opt_outs"]
    assert [each["lines"] for each in opt_out["reopened"]] == [[B]]


async def test_erasure_keeps_the_opt_out_and_not_its_reason(rig):
    await rig.start(twilio())
    await decide(rig, "opt-out", reason="Ann rang", channel="whatsapp")
    await rig.admin("DELETE", f"/api/people/{ANN}")
    assert [each["reason"] for each in (await rig.admin("GET", f"/api/people/{ANN}")).json["opt_outs"]] == [
        None
    ]
    assert (await open_lines(rig), await open_lines(rig, channel="whatsapp:")) == ([A, B, C], [])


@pytest.mark.parametrize(
    ("address", "body", "words"),
    [
        (ANN, {}, "reason"),
        (ANN, {"reason": " "}, "`reason` is empty"),
        (ANN, {"reason": "r", "channel": "whatsap"}, "whatsapp"),
        (ANN, {"reason": "r", "scope": "twilio/"}, "no such account"),
        ("555-0123", {"reason": "r"}, "no phone number or email"),
    ],
)
async def test_an_opt_out_that_would_do_nothing_is_refused(rig, address, body, words):
    await rig.start(twilio())
    answer = await decide(rig, "opt-out", address, **body)
    assert (answer.code, words in answer.json["error"]) == (400, True)


async def test_the_terminal_records_shows_and_lifts(rig):
    async def run(*arguments):
        with capture_logs():
            arguments = ["opt-outs", *arguments, "--url", rig.admin_url]
            return (await asyncio.to_thread(CliRunner(catch_exceptions=False).invoke, main, arguments)).stdout

    await rig.start(twilio())
    assert "every channel in every account  rang\\x1b" in await run("record", ANN, "--reason", "rang\x1b")
    assert json.loads(await run("show", ANN, "--json"))["reason"] == "rang\x1b"
    assert await run("lift", ANN, "--reason", "wrote") == "Not opted out.\n"


async def test_the_console_records_and_lifts_with_a_reason(rig, page):
    await rig.start(twilio())
    await page.goto(f"{rig.admin_url}/#/people/{ANN}")
    for verb, badge, lines in (
        ("Record an opt-out", "Opted out", []),
        ("Lift the opt-out", "Not opted out", [A, B, C]),
    ):
        await button(page, verb).click()
        await page.get_by_label("Reason").fill(MARKUP)
        await agree(page, verb)
        await expect(region(page, "Addresses").locator(".badge")).to_have_text(badge)
        await expect(region(page, "Addresses")).to_contain_text(MARKUP)
        assert await open_lines(rig) == lines

"""Roles, pauses and the audit log in the console."""

from playwright.async_api import expect

from tests.admin.test_console import MARKUP, agree, button, page, told, visit
from tests.support.api import CAPPED, USERS, as_, call, promote, text

__all__ = ["page"]


async def sign_in(page, rig, user):
    await page.goto(rig.admin_url)
    await page.get_by_label("Admin token").fill(f"{user}-token")
    await button(page, "Sign in").click()


async def test_the_overview_says_who_paused_what_and_why_and_the_audit_page_remembers(rig, page):
    await sign_in(page, await rig.start(USERS + CAPPED), "ola")
    await button(page, "Pause a client or campaign").click()
    await page.get_by_label("Name").fill("spring")
    await page.get_by_label("Reason").fill(MARKUP)
    await agree(page, "Pause")
    await expect(page.locator(".notice.pause")).to_contain_text("Campaign spring is paused. By ola, ")
    await expect(page.locator(".notice.pause q")).to_have_text(MARKUP)
    assert (await promote(rig, "spring", "ann")).policy == "push/paused"

    await visit(page, "Campaigns")
    await button(page, "Resume spring").click()
    await page.get_by_label("Reason").fill("Mended")
    await agree(page, "Resume")
    await told(page, "Resumed spring")
    _, dropped = [await promote(rig, "spring", "ann") for _ in range(2)]
    await page.goto(f"{rig.admin_url}/#/deliveries/{dropped.id}")
    await button(page, "Cancel").click()
    await page.get_by_label("Reason").fill("Stale")
    await agree(page, "Cancel 1 message")
    await told(page, "1 cancelled")

    await visit(page, "Audit")
    await expect(page.locator("tbody tr")).to_contain_text(
        [
            f"Cancel message {dropped.id}olaStale",
            "Resume campaign springolaMended",
            f"Pause campaign springola{MARKUP}",
        ]
    )


async def test_a_viewer_is_offered_nothing_that_would_be_refused(rig, page):
    await rig.start(USERS + CAPPED)
    _, dropped = [await promote(rig, "spring", "ann") for _ in range(2)]
    await text(rig, "+14155550123")
    await call(rig, "POST", "/api/campaigns/spring/pause", headers=as_("ola"))
    await sign_in(page, rig, "vic")
    await expect(page.locator(".notice.pause")).to_contain_text("By ola")
    await expect(page.get_by_role("banner")).to_contain_text("vic (viewer)")
    for place, title in (
        ("", "Overview"),
        ("campaigns", "Campaigns"),
        ("deliveries", "Deliveries"),
        (f"deliveries/{dropped.id}", "Message to external_id:a…"),
    ):
        await page.goto(f"{rig.admin_url}/#/{place}")
        await expect(page.locator("h1")).to_have_text(title)
        offered = await page.locator("main button").all_inner_texts()
        assert not {label.split()[0] for label in offered} & {"Pause", "Resume", "Retry", "Cancel"}
        await expect(page.locator("tbody input, a[href^='#/people']:visible")).to_have_count(0)
    await page.goto(f"{rig.admin_url}/#/people")
    await expect(page.get_by_role("alert")).to_contain_text("nly an operator may look a person up")

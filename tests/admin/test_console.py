"""The console, driven through Chromium."""

import csv
import json
import os
import re
import shutil

import pytest
from aiohttp import web
from playwright.async_api import async_playwright, expect

from gateway.admin import messages
from gateway.clock import DAY
from gateway.config.schema import schema
from gateway.journal import allowance
from tests.support.api import CAPPED, get, hold_one, listed, marketing, promote, text
from tests.support.calls import push_request
from tests.support.rig import until

MARKUP = '<img src=x onerror="document.title=1"> & "so" on'
PATIENCE = 30_000


@pytest.fixture
async def page(monkeypatch):
    """Fails its test on an uncaught error, or on anything that the content security policy had to block."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        reason = "the console's tests need chromium on PATH (apt-get install chromium)"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    monkeypatch.setattr(messages, "_PATIENCE", PATIENCE)
    expect.set_options(timeout=PATIENCE)
    only_loopback = "--host-resolver-rules=MAP rebound.example 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=[only_loopback])
        page = await browser.new_page(locale="en-US")
        page.faults = []
        page.on("pageerror", lambda error: page.faults.append(error.message))
        page.on("console", lambda line: "Content Security" in line.text and page.faults.append(line.text))
        yield page
        await browser.close()
    assert page.faults == []


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


async def visit(page, name):
    await page.get_by_role("navigation").get_by_role("link", name=name).click()
    await expect(page.locator("h1")).to_have_text(name)


async def agree(page, verb, choice=None):
    dialog = page.get_by_role("dialog")
    if choice:
        await dialog.get_by_label(choice).check()
    await button(dialog, verb).click()


async def told(page, words):
    await expect(page.locator("#toasts")).to_contain_text(words)


async def tab_to(page, target):
    await expect(target).to_be_visible()
    for _ in range(40):
        if await target.evaluate("element => element === document.activeElement"):
            return
        await page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard cannot reach {target}")


async def test_signing_in_lasts_until_signing_out_or_a_new_token(rig, page):
    def file(token):
        return f'admin: {{listen: "127.0.0.1:0", token: {token}}}\n{CAPPED}'

    async def sign_in(token):
        await expect(page.get_by_label("Admin token")).to_be_focused()
        await page.keyboard.type(f"{token}\n")

    await page.goto(f"{(await rig.start(file('sécret'))).admin_url}/#/policies")
    await sign_in("wrong")
    await expect(page.get_by_role("alert")).to_have_text("That is not an admin token.")
    await sign_in("sécret")
    await expect(page.locator("h1")).to_have_text("Policies")
    await page.reload()
    await button(page, "Sign out").click()
    await page.reload()
    await sign_in("sécret")
    await visit(page, "Explain")
    await rig.reload(file("newer"))
    await button(page, "Explain").click()
    await expect(page.locator("h1")).to_have_text("Sign in")


async def test_the_overview_follows_the_gateway_and_can_pause_it(rig, page):
    await page.goto(
        (await rig.start(CAPPED + "  line: {quota: {max: 9, window: 1h}, per: line}\n")).admin_url
    )
    await expect(region(page, "Traffic")).to_contain_text("No messages in the last 10 minutes")
    await tab_to(page, button(page, "Pause push"))
    for content in ("one", "two"):
        await text(rig, "+14155550123", marketing("spring"), content)
    await rig.reload(CAPPED.replace("quota", "qouta"))

    await expect(page.get_by_role("img", name="1 sent, 1 undeliverable")).to_be_visible()
    await expect(page.get_by_role("link", name="Undeliverable")).to_contain_text("1in the whole log")
    await expect(region(page, "Limits")).to_contain_text("cap1 of 1person +1…0123frees up in 24 h")
    await expect(region(page, "Fullest lines and apps")).to_contain_text("+155555501001 of 9")
    await expect(page.locator(".alerts")).to_contain_text("qouta")

    await page.keyboard.press("Enter")  # on the button that had the focus before the page was redrawn
    await agree(page, "Pause")
    await told(page, "Paused push")
    assert (await rig.push("ann")).policy == "push/paused"
    await button(page, "Resume push").click()
    await agree(page, "Resume")
    await told(page, "Resumed push")
    assert (await rig.push("ann")).status == "sent"
    await rig.stop()
    await expect(page.get_by_text("out of date: the gateway does not answer")).to_be_visible()


async def test_deliveries_are_filtered_exported_and_acted_on_in_bulk(rig_on_each_store, page):
    rig = await rig_on_each_store.start(CAPPED)
    for campaign, user in [("spring", "ann")] * 54 + [("patient", "bob")] * 3:
        await promote(rig, campaign, user)
    rows = page.locator("tbody tr")
    await page.goto(f"{rig.admin_url}/#/deliveries")
    await expect(rows).to_have_count(50)
    await button(page, "Show older").click()
    await expect(rows).to_have_count(57)

    await page.get_by_label("Person or message id").fill("bob")
    await page.get_by_role("combobox", name="Policy").select_option("cap")
    await expect(rows).to_have_count(2)
    async with page.expect_download() as started:
        await button(page, "Export CSV").click()
    with (await (await started.value).path()).open(encoding="utf-8-sig") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["deferred"] * 2
    await page.get_by_label("Select all").check()
    await button(page, "Cancel 2").click()
    await agree(page, "Go back")
    assert await listed(rig, status="cancelled") == []
    await button(page, "Cancel 2").click()
    await agree(page, "Cancel 2 messages")
    await told(page, "2 cancelled")

    await visit(page, "Campaigns")
    await expect(rows.first).to_contain_text("springcap")
    await page.get_by_role("link", name="53 undeliverable").click()
    await expect(page.get_by_label("Campaign")).to_have_value("spring")
    await rows.first.get_by_role("checkbox").check()
    await button(page, "Retry 1").click()
    await agree(page, "Retry", "Observe the limits")
    await told(page, "1 undeliverable")
    await expect(button(page, "Retry 1")).to_be_hidden()
    await page.get_by_label("Select all").check()
    await button(page, "Select every match").click()
    await button(page, "Retry 53").click()
    await agree(page, "Retry", "Ignore the limits")
    await told(page, "53 sent")
    assert len(rig.sandbox.onesignal.deliveries) == 55


async def test_a_message_is_found_and_retried_by_keyboard_alone(rig, page):
    await rig.start(CAPPED)
    dropped = [(await promote(rig, "spring", "ann")).id for _ in range(2)][1]
    await page.goto(rig.admin_url)
    await tab_to(page, page.get_by_role("link", name="Deliveries"))
    await page.keyboard.press("Enter")
    await tab_to(page, page.get_by_label("Person or message id"))
    await page.keyboard.type(f"{dropped}\n")
    await expect(region(page, "Timeline")).to_contain_text("cap: the limit is reached")
    await tab_to(page, button(page, "Retry"))
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("dialog")).to_be_visible()
    await page.keyboard.press("Escape")
    await expect(page.locator("dialog, [aria-busy]")).to_have_count(0)
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("dialog")).to_be_visible()
    for key in ("ArrowDown", "Enter"):
        await page.keyboard.press(key)
    await expect(region(page, "Timeline")).to_contain_text("Attempt 1")
    await expect(page.locator("h1")).to_be_focused()
    assert (await get(rig, f"/api/messages/{dropped}"))["status"] == "sent"


async def test_a_message_is_settled_or_cancelled_from_its_page(rig, page):
    await rig.start(CAPPED)
    rig.sandbox.sendblue.faults.script("error_before")
    unknown = (await text(rig, "+14155550123")).id
    deferred = [(await promote(rig, "patient", "ann")).id for _ in range(2)][1]
    await page.goto(f"{rig.admin_url}/#/deliveries/{unknown}")
    await button(page, "Retry").click()
    await expect(page.get_by_role("dialog")).to_contain_text("may send it twice")
    await agree(page, "Go back")
    await button(page, "Settle").click()
    await agree(page, "Settle", "It was not sent")
    await told(page, "Settled as failed")
    await page.goto(f"{rig.admin_url}/#/deliveries/{deferred}")
    await expect(region(page, "Timeline")).to_contain_text("Judged again in 24 h")
    await button(page, "Cancel").click()
    await agree(page, "Cancel 1 message")
    await told(page, "1 cancelled")
    await page.goto(f"{rig.admin_url}/#/deliveries/gone")
    await expect(page.get_by_role("alert")).to_contain_text("No message has that id")


async def test_a_person_is_looked_up_and_erased(rig, page):
    await rig.start(
        CAPPED.replace('/sendblue"', '/sendblue", webhook: {secret: sandbox-secret}')
        + "  nag: {follow_up: {max: 3}, per: person}\n"
        + "  cold: {quota: {max: 9, window: 1h}, unless: {replied_within: 24h}}\n"
    )
    rig.sandbox.sendblue.settings.webhook_url = f"{rig.url}/_sendgate/webhooks/text"
    await text(rig, "+14155550123", marketing("spring"))
    await page.goto(f"{rig.admin_url}/#/people")
    await page.get_by_label("Address").fill("(415) 555-0123")
    await button(page, "Look up").click()
    await expect(region(page, "Addresses")).to_contain_text("Not opted out")
    await expect(region(page, "Caps")).to_contain_text("cap1 of 10 left")
    await expect(region(page, "Messages without a reply")).to_contain_text("nag1 of 3")

    await rig.sandbox.post(rig.sandbox.sendblue.receive("+14155550123", content="Tell me more"))
    await page.reload()
    await expect(region(page, "Conversations")).to_contain_text("Ends in 24 hLifts cold")
    await rig.sandbox.post(rig.sandbox.sendblue.receive("+14155550123", content="STOP"))
    await button(page, "Erase this person").click()
    await agree(page, "Erase")
    await told(page, "Erased, and taken off 1 message")
    await expect(region(page, "Addresses").locator(".badge")).to_have_text("Opted out")
    assert [message["recipients"] for message in (await get(rig, "/api/messages"))["messages"]] == [[]]


async def test_an_opt_out_is_recorded_and_lifted_with_a_reason(rig, page):
    await page.goto(f"{(await rig.start(CAPPED)).admin_url}/#/people")
    await page.get_by_label("Address").fill("(415) 555-0123")
    await button(page, "Look up").click()
    for verb, reason, policy in (
        ("Record an opt-out", MARKUP, "opt-out"),
        ("Lift the opt-out", "Back", None),
    ):
        await button(page, verb).click()
        await page.get_by_label("Reason").fill(reason)
        await agree(page, verb)
        await expect(region(page, "Addresses")).to_contain_text(reason)
        assert (await text(rig, "+14155550123")).policy == policy


async def test_the_overview_gives_notice_of_unknown_routes(rig, page):
    await rig.start(CAPPED)
    for path in ("/pigeons/1", "/pigeons/2", *(f"/{word}" for word in "abcde")):
        await rig.request("POST", f"/push{path}")
    await page.goto(rig.admin_url)
    await expect(page.locator(".alerts")).to_contain_text("POST /pigeons/{id}2 requests to push, forwarded")
    await expect(page.locator(".alerts")).to_contain_text("And 1 more")


async def test_policies_are_in_plain_words_and_a_trial_request_is_explained(rig, page):
    await rig.start(CAPPED + "  trial: {quota: {max: 1, window: 1h, count: requests}, shadow: true}\n")
    for user in ("ann", "bob"):
        await promote(rig, "spring", user)
    await page.goto(f"{rig.admin_url}/#/policies")
    await expect(page.get_by_role("article", name="cap")).to_contain_text("At most 1 message per person")
    await expect(page.get_by_role("article", name="trial")).to_contain_text(
        "would have stopped 1 of 2 requests"
    )

    await page.get_by_role("link", name="Try a request").click()
    await page.get_by_label("Class").fill("marketing")
    await page.get_by_label("Campaign").fill("patient")
    await page.get_by_label("Body").fill(push_request("ann")[3].decode())
    await button(page, "Explain").click()
    await expect(page.locator(".verdict")).to_contain_text("It would be deferredcap: the limit is reached")
    await page.get_by_label("Body").fill("{")
    await button(page, "Explain").click()
    await expect(page.get_by_role("alert")).to_contain_text("not valid JSON")
    assert len(await listed(rig)) == 2


async def test_the_example_for_each_provider_is_a_send(rig, page):
    providers = [
        name for name in schema()["$defs"]["upstream"]["properties"]["provider"]["enum"] if name != "generic"
    ]
    assert len(providers) >= 12
    upstreams = {name: {"provider": name, "url": f"{rig.sandbox.url}/{name}"} for name in providers}
    await page.goto(f"{(await rig.start(f'upstreams: {json.dumps(upstreams)}')).admin_url}/#/explain")
    for name in providers:
        await page.get_by_role("combobox", name="Upstream").select_option(name)
        await button(page, "Explain").click()
        await expect(region(page, "As the policies see it")).to_contain_text(f"Upstream{name}Operationsend")


async def test_user_text_stays_text_and_fits_a_phone_and_nothing_is_fetched_from_outside(rig, page):
    await rig.start(CAPPED + "  each: {quota: {max: 9, window: 1h}, per: campaign}\n")
    campaign, user = MARKUP + "w" * 120, f"{MARKUP}/?#%"
    shortened = f"{campaign[:13]}…{campaign[-8:]}"
    dropped = [(await promote(rig, campaign, user)).id for _ in range(2)][1]
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))
    await page.set_viewport_size({"width": 360, "height": 700})

    async def check(shown=campaign):
        await expect(page.locator("main")).to_contain_text(shown)
        assert await page.locator("main img").count() == 0
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360

    await page.goto(f"{rig.admin_url}/#/deliveries/{dropped}")
    await check()
    await page.get_by_role("link", name=f"external_id:{user}").click()
    await expect(region(page, "Caps")).to_contain_text("1 of 1")
    await check()
    for name in ("Overview", "Deliveries", "Campaigns", "Policies"):
        await visit(page, name)
        await check(shortened if name in ("Overview", "Policies") else campaign)
    await page.get_by_role("link", name="each", exact=True).click()
    await expect(region(page, "By campaign")).to_contain_text(shortened)
    await check(shortened)
    assert all(url.startswith(f"{rig.admin_url}/") for url in fetched)


async def test_another_site_cannot_read_frame_or_trigger_an_open_console(rig, page, aiohttp_server):
    async def other_page(request):
        return web.Response(text="<h1>Another site</h1>", content_type="text/html")

    await rig.start(CAPPED)
    other = web.Application()
    other.router.add_get("/", other_page)
    await page.goto(str((await aiohttp_server(other)).make_url("/")))
    pause = f"{rig.admin_url}/api/upstreams/push/pause"
    await page.evaluate("url => fetch(url, {method: 'POST', mode: 'no-cors'}).catch(() => {})", pause)
    read = "url => fetch(url).then(answer => answer.text(), () => null)"
    assert await page.evaluate(read, f"{rig.admin_url}/api/messages") is None
    await page.set_content(f'<iframe src="{rig.admin_url}/"></iframe>')
    assert await page.frames[1].locator(".brand").count() == 0
    async with page.expect_response(pause) as posted:
        await page.set_content(f'<form method="post" action="{pause}"><button>Go</button></form>')
        await page.click("button")
    assert (await posted.value).status == 403
    assert (await rig.push("ann")).status == "sent"
    for path in ("/", "/api/messages", "/metrics"):
        assert (await page.goto(rig.admin_url.replace("127.0.0.1", "rebound.example") + path)).status == 403
    page.faults[:] = [fault for fault in page.faults if "frame-ancestors" not in fault]


async def test_merged_refusals_show_their_count_and_are_found_by_recipient(rig, page, monkeypatch):
    await rig.start(CAPPED)
    for _ in range(2):
        await promote(rig, "strict", "ann")
    monkeypatch.setattr(allowance, "BURST", 0)
    for _ in range(3):
        await promote(rig, "strict", "ann")
    await page.goto(f"{rig.admin_url}/#/deliveries?person=ann")
    await expect(page.locator("tbody tr").first).to_contain_text("cap · the limit is reached · latest")
    await page.get_by_role("link", name="3 merged refusals").click()
    await expect(page.locator("h1")).to_have_text("3 merged refusals")
    await expect(region(page, "Timeline")).to_contain_text("Latest refusal")


async def test_deliveries_and_explain_know_the_clients(rig, page):
    await rig.start("clients: {shop: {token: shop-token}, blog: {token: blog-token}}" + CAPPED)
    for client in ("shop", "blog", "blog"):
        await rig.push("ann", headers={"Sendgate-Token": f"{client}-token"})
    await page.goto(rig.admin_url)
    await visit(page, "Deliveries")
    await expect(page.locator("td[data-label=Client]")).to_have_text(["blog", "blog", "shop"])
    await page.get_by_role("combobox", name="Client").select_option("shop")
    await expect(page.locator("td[data-label=Client]")).to_have_text(["shop"])
    await page.locator("tbody a").click()
    await expect(region(page, "Details").get_by_role("link", name="shop")).to_be_visible()
    await visit(page, "Explain")
    await page.get_by_role("combobox", name="Client").select_option("blog")
    await button(page, "Explain").click()
    await expect(page.locator(".verdict h2")).to_have_text("It would be sent")
    exported = (await rig.admin("GET", "/api/messages.csv?client=shop")).body.decode().splitlines()
    assert [row["client"] for row in csv.DictReader(exported)] == ["shop"]


async def test_an_operator_gives_held_messages_a_new_credential(rig, page):
    await rig.start(CAPPED)
    await hold_one(rig)
    await page.goto(rig.admin_url)
    upstreams = region(page, "Upstreams")
    await expect(upstreams).to_contain_text("Credential refused")
    await expect(upstreams.get_by_role("link", name="1 message held")).to_be_visible()
    await button(upstreams, "New credential push").click()
    await page.get_by_label("Secret").fill("new-key")
    await agree(page, "Replace")
    await expect(page.locator(".toast")).to_have_text("Gave it to 1 message.")
    await until(lambda: len(rig.sandbox.onesignal.deliveries) == 2)


async def test_an_operator_lifts_a_back_off(rig, page):
    await rig.start(CAPPED)
    rig.sandbox.onesignal.faults.update(retry_after=3600, upcoming=["throttle"])
    assert [(await rig.push(user)).policy for user in ("ann", "bob")][1] == "push/provider-backoff"
    await page.goto(rig.admin_url)
    await button(page, "Lift back-off push").click()
    await agree(page, "Lift")
    await expect(button(page, "Lift back-off push")).to_have_count(0)
    assert (await rig.push("bob")).status == "sent"


async def test_a_receipt_and_a_closed_count_are_shown(rig, page):
    await rig.start("""
        upstreams:
          text: {provider: sendblue, url: "${SANDBOX}/sendblue", webhook: {secret: sandbox-secret}}
        policies:
          sick: {failure_rate: {max: 0%, of_last: 5, pause: 1h}, per: line}
        """)
    standin, url = rig.sandbox.sendblue, f"{rig.url}/_sendgate/webhooks/text"
    standin.settings.update(webhook_url=url, status_webhooks=True, undelivered={"+1415": 10001})
    await text(rig, "+12125550123")
    lost = await text(rig, "+14155550123")
    await until(lambda: standin.counters["webhooks"] == 2)
    await page.goto(rig.admin_url)
    await expect(page.locator(".alerts")).to_contain_text(
        "sick has closed line +15555550100. It is tried again in"
    )
    await region(page, "Upstreams").get_by_role("link", name="1 undelivered").click()
    await expect(page.locator("tbody tr")).to_have_count(1)
    await expect(page.locator("tbody tr")).to_contain_text("Undelivered")
    await page.goto(f"{rig.admin_url}/#/deliveries/{lost.id}")
    await expect(region(page, "Timeline")).to_contain_text("other (10001)")
    await page.get_by_role("link", name="+14155550123").click()
    await expect(region(page, "Latest messages")).to_contain_text("Sent Undelivered")
    await page.goto(f"{rig.admin_url}/#/policies")
    await expect(page.get_by_role("article", name="sick")).to_contain_text("Takes messages again")


async def test_who_is_burning_a_limit_is_one_click_from_its_bar(rig, page):
    await rig.start(CAPPED + "  volume: {quota: {max: 20, window: 1h}, per: upstream}\n")
    alike = [f"weekly-digest-for-customers-in-region-{number}" for number in (1, 2)]
    await promote(rig, alike[0], "ann", "bob", "cy")
    await promote(rig, alike[1], "di")
    await text(rig, "+14155550123", marketing("texts"))
    await page.goto(rig.admin_url)
    await page.get_by_role("meter", name="volume").click()
    await expect(region(page, "Usage")).to_contain_text(
        "8 of 20 messages in 1 hourAt the present rate it is full at"
    )
    await expect(region(page, "By campaign").get_by_role("listitem")).to_have_text(
        ["weekly-digest…region-16 · 75%", "weekly-digest…region-22 · 25%"]
    )
    await expect(region(page, "By class")).to_contain_text("marketing8 · 100%")
    await page.get_by_role("link", name="region-2").click()
    await expect(page.locator("td[data-label=Campaign]")).to_have_text([alike[1]])


async def test_yesterday_is_one_click_away_and_what_is_not_known_is_not_zero(rig, page):
    await rig.start(CAPPED)
    for _ in range(3):
        await promote(rig, "strict", "ann")
    await rig.stop()
    rig.advance(DAY)
    await rig.start()
    await page.goto(rig.admin_url)
    await expect(region(page, "Limits")).to_contain_text("capunknown of 1")
    await visit(page, "Policies")
    await expect(page.get_by_role("article", name="cap")).to_contain_text("not known until this gateway next")
    await visit(page, "Overview")
    await promote(rig, "strict", "bob")
    await page.get_by_role("link", name="Yesterday").click()
    await expect(page.locator(".legend li")).to_have_text(
        ["Sent1", "Rejected2", "Not known: no gateway was recording"]
    )
    await page.get_by_role("link", name=re.compile(r"Rejected\s*2\s*yesterday")).click()
    await expect(page.locator("tbody tr")).to_have_count(2)
    await page.get_by_role("combobox", name="Status").select_option("")
    await expect(page.locator("tbody tr")).to_have_count(3)
    await page.get_by_label("Until").fill("")
    await button(page, "Search").click()
    await expect(page.locator("tbody tr")).to_have_count(4)


async def test_a_stopped_message_and_its_retry_say_when_there_is_room_and_a_shadow_lists_its_own(rig, page):
    await rig.start(CAPPED + "  trial: {quota: {max: 1, window: 1h, count: requests}, shadow: true}\n")
    for user in ("ann", "bob", "bob"):
        await promote(rig, "spring", user)
    full = re.compile(r"1 of 1 in 24 hours; room at \w+ \d+, \d\d:\d\d")
    await page.goto(rig.admin_url)
    await page.get_by_role("link", name="Undeliverable").click()
    await expect(page.locator("tbody tr")).to_contain_text([full])
    await page.locator("tbody a").click()
    await expect(page.locator(".notice:visible")).to_contain_text(full)
    await button(page, "Retry").click()
    await expect(page.get_by_role("dialog")).to_contain_text("The limit is still full (cap: 1 of 1")
    await agree(page, "Go back")

    await page.goto(rig.admin_url)
    await page.get_by_role("meter", name="trial").click()
    stopped = region(page, "Messages that it would have stopped")
    await expect(stopped.locator(".badge")).to_have_text(["Undeliverable", "Sent"])


async def test_many_upstreams_neither_stretch_the_chart_nor_push_the_limits_off_the_screen(rig, page):
    upstreams = {
        f"push{n}": {"provider": "onesignal", "url": f"{rig.sandbox.url}/onesignal"} for n in range(20)
    }
    await page.goto((await rig.start(f"upstreams: {json.dumps(upstreams)}")).admin_url)
    assert (await region(page, "Limits").bounding_box())["y"] < page.viewport_size["height"]


async def test_a_share_that_is_not_the_whole_is_not_rounded_to_it(rig, page):
    await page.goto((await rig.start(CAPPED)).admin_url)
    shown = await page.evaluate(
        "import('/console/format.js').then((f) => [0, 4 / 9004, 9000 / 9004, 1].map(f.percent))"
    )
    assert shown == ["0%", "<0.1%", ">99.9%", "100%"]

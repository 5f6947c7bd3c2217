"""What an opt-out covers and what lifts it, with Twilio's webhooks and sends over real sockets."""

import asyncio
import itertools
from base64 import b64encode
from urllib.parse import urlencode

import pytest
from aiohttp import web
from msgspec import msgpack
from twilio.request_validator import RequestValidator

from gateway import keys
from gateway.clock import MINUTE, NEVER, SECOND
from gateway.sandbox.twilio import ACCOUNT
from tests.support.rig import until

ANN, A, B, C = "+14155550123", "+15555550100", "+15555550101", "+15555550102"
PUBLIC, TOKEN = "https://gateway.example/hook", "sandbox-secret"
SIDS = (f"SM{n:032x}" for n in itertools.count())
CONFIRMS = "opt_outs: {confirmation: true}"


def twilio(settings="", webhook=""):
    return f"""
upstreams:
  sms:
    provider: twilio
    url: ${{SANDBOX}}/twilio
    webhook: {{secret: {TOKEN}, public_url: "{PUBLIC}", {webhook}}}
    {settings}
"""


async def says(rig, body, line=A, sender=ANN, *, channel="", query="", sid=None):
    """Only the gateway hears it, so it alone can refuse."""
    fields = {"AccountSid": ACCOUNT, "MessageSid": sid or next(SIDS), "SmsStatus": "received"}
    fields |= {"From": channel + sender, "To": channel + line, "Body": body}
    signature = RequestValidator(TOKEN).compute_signature(PUBLIC + query, fields)
    answer = await rig.request(
        "POST", "/_sendgate/webhooks/sms" + query, data=fields, headers={"X-Twilio-Signature": signature}
    )
    assert answer.code == 200
    return answer


async def send(rig, line=A, to=ANN, *, channel="", headers=None):
    return await rig.request(
        "POST",
        f"/sms/2010-04-01/Accounts/{ACCOUNT}/Messages.json",
        data=urlencode({"From": channel + line, "To": channel + to, "Body": next(SIDS)}),
        headers={
            "Authorization": "Basic " + b64encode(f"{ACCOUNT}:{TOKEN}".encode()).decode(),
            "Content-Type": "application/x-www-form-urlencoded",
            **(headers or {}),
        },
    )


async def open_lines(rig, to=ANN, channel=""):
    answers = {line: await send(rig, line, to, channel=channel) for line in (A, B, C)}
    assert {(each.code, each.policy) for each in answers.values() if each.code != 201} <= {(403, "opt-out")}
    return [line for line, answer in answers.items() if answer.code == 201]


async def store_as_first_released(rig, address):
    """These are the bytes that the first release wrote for a STOP."""
    gateway, scope = rig.gateway, f"twilio/{ACCOUNT}"
    record = msgpack.encode({"opted_out": {scope: rig.clock.now() - MINUTE}})
    await gateway.store.transact(lambda tx: tx.put(keys.contact(gateway.vault.tag(address)), record, NEVER))


@pytest.mark.parametrize(
    ("said", "reopened"),
    [
        ([("STOP", A)], []),
        ([("STOP", A), ("START", A)], [A, B, C]),
        ([("STOP", A), ("Yes", B)], [B]),
        ([("STOP", A), ("STOP", B), ("START", A)], [A]),
        ([("STOP", A), ("STOP", B), ("START", A), ("START", B)], [A, B, C]),
        ([("STOP", A), ("START", B), ("STOP", A)], []),
    ],
)
async def test_start_reopens_its_own_line_and_the_rest_only_from_the_line_that_got_the_stop(
    rig, said, reopened
):
    await rig.start(twilio())
    for body, line in said:
        await says(rig, body, line)
    assert await open_lines(rig) == reopened


async def test_whatsapps_stop_covers_whatsapp_and_a_start_by_text_does_not_lift_it(rig):
    await rig.start(twilio())
    await says(rig, "STOP", channel="whatsapp:")
    await says(rig, "START")
    assert (await open_lines(rig), await open_lines(rig, channel="whatsapp:")) == ([A, B, C], [])


async def test_an_opt_out_stored_without_a_line_or_channel_keeps_its_whole_reach(rig):
    await rig.start(twilio())
    await store_as_first_released(rig, ANN)
    assert await open_lines(rig) == await open_lines(rig, channel="whatsapp:") == []
    await says(rig, "START", B)
    assert (await open_lines(rig), await open_lines(rig, channel="whatsapp:")) == ([B], [])


async def test_a_teams_own_words_ignore_case_and_accents(rig):
    await rig.start(twilio("opt_outs: {stop_words: [ARRET, Désabonner, СТОП], start_words: [alta]}"))
    for word in ("arrêt", "DESABONNER.", "стоп", "stop"):
        await says(rig, word)
        assert await open_lines(rig) == []
        await says(rig, "¡Alta!")
        assert await open_lines(rig) == [A, B, C]


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("forms", list(itertools.permutations(["+5215555550142", "+525555550142"])))
async def test_an_opt_out_holds_for_both_forms_of_a_number(rig, forms, is_stored):
    await rig.start(twilio())
    stopped, other = forms
    if is_stored:
        await store_as_first_released(rig, stopped)
    else:
        await says(rig, "STOP", sender=stopped, channel="whatsapp:")
    assert await open_lines(rig, other, "whatsapp:") == await open_lines(rig, stopped, "whatsapp:") == []
    assert (await rig.admin("GET", f"/api/people/{other}")).json["opted_out"]
    await says(rig, "START", sender=other, channel="whatsapp:")
    assert A in await open_lines(rig, stopped, "whatsapp:")


async def test_both_forms_of_a_number_share_a_cap(rig):
    await rig.start(twilio("policies: {cap: {quota: {max: 1, window: 24h}, per: person}}"))
    assert [(await send(rig, to=to)).code for to in ("+553196883193", "+5531996883193")] == [201, 429]


async def test_exactly_one_of_many_confirms_a_stop_and_another_stop_earns_no_more(rig_on_each_store):
    rig = await rig_on_each_store.start(twilio(CONFIRMS))
    await says(rig, "STOP")
    answers = await asyncio.gather(*(send(rig) for _ in range(20)))
    assert sorted(each.code for each in answers) == [201] + [403] * 19
    await says(rig, "STOP")
    await says(rig, "QUIT", B)
    assert await open_lines(rig) == []


async def test_a_confirmation_is_prompt_on_the_same_line_and_no_marketing(rig):
    await rig.start(twilio(CONFIRMS))
    await says(rig, "STOP")
    assert (await send(rig, B)).code == 403
    assert (await send(rig, headers={"Sendgate-Class": "marketing"})).code == 403
    rig.advance(5 * MINUTE + SECOND)
    assert (await send(rig)).code == 403


async def test_a_confirmation_is_retried(rig):
    await rig.start(twilio(CONFIRMS))
    await says(rig, "STOP")
    rig.sandbox.twilio.faults.script("throttle")
    assert (await send(rig)).code == 201
    await until(lambda: len(rig.sandbox.twilio.deliveries) == 1)
    assert (await send(rig)).code == 403


async def test_a_message_that_was_waiting_does_not_pass_as_the_confirmation(rig):
    cap = "policies: {cap: {match: {campaign: c}, quota: {max: 1, window: 1m}, on_limit: {defer: 1h}}}"
    await rig.start(twilio(f"{CONFIRMS}\n    {cap}"))
    _, waiting = [await send(rig, headers={"Sendgate-Campaign": "c"}) for _ in range(2)]
    await says(rig, "STOP")
    rig.advance(MINUTE + SECOND)

    async def is_undeliverable():
        return (await rig.admin("GET", f"/api/messages/{waiting.id}")).json["status"] == "undeliverable"

    await until(is_undeliverable)
    assert (await send(rig)).code == 201


async def test_a_redirected_webhook_is_relayed_again_and_recorded_once(rig, aiohttp_server):
    heard = []

    async def answer(request):
        heard.append(request.query_string)
        return web.Response(text="done" if request.query else "<Redirect>?step=2</Redirect>")

    app = web.Application()
    app.router.add_post("/", answer)
    server = await aiohttp_server(app, host="127.0.0.1")
    await rig.start(twilio(webhook=f'forward_to: "{server.make_url("/")}"'))
    sid = next(SIDS)
    bodies = [(await says(rig, "Hi", query=query, sid=sid)).body for query in ("", "?step=2", "?step=2", "")]
    assert [each == b"done" for each in bodies] == [False, True, True, False]
    assert heard == ["", "step=2"]
    assert await rig.metric("sendgate_webhooks_total", result="recorded") == 1

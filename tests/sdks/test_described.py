"""A described API's times, ids, refusals and consent, through a gateway to a provider that records what it gets."""

import pytest
from aiohttp import web

from gateway.clock import HOUR, MINUTE, rfc3339
from tests.support.rig import until

ANN, ONE, TWO = "+14155550123", "+14155550100", "+14155550101"
FILE = """
upstreams:
  api:
    provider: generic
    url: ${PROVIDER}/v1
    unknown_routes: deny
    webhook: {token: t}
    opt_outs: {stop_words: [arrêt]}
    policies:
      cap: {match: {class: capped}, quota: {max: 1, window: 1h}, per: person}
      later: {match: {class: later}, quota: {max: 1, window: 1h}, per: person, on_limit: {defer: 1d}}
    generic:
      routes:
        POST /v1/messages:
          operation: send
          recipients: body.to
          user: body.user
          line: body.from
          channel: sms
          channel_in: query.via
          send_at: body.schedule.at
          send_at_with: body.is_scheduled
          lifetime: body.options.ttl
          lifetime_unit: 1m
          reaches_unsubscribed_when: body.urgent
        POST /reactions: {operation: send, message: body.about.id}
        POST /cancel: {operation: cancel, message: body.id}
        PATCH /messages/{id}: {operation: redact, message: path.id}
        POST /templates: {operation: other}
        PUT /consent/{number}:
          {operation: consent, recipients: path.number, opted_out_when: body.out, opted_in_when: '!(body.out)'}
      error:
        body: {code: "{code}"}
        codes: {opt-out: 21610, cap: DAILY, 400: BAD}
        quota_spent_when: body.code == 'SPENT'
      webhook:
        contact: body.from
        line: body.to
        channel_in: body.via
        text: body.text
        replied_when: body.text
        unsubscribed_when: body.unsubscribed
"""


class Api:
    def __init__(self, rig):
        self.rig = rig
        self.seen = []
        self.refusals = []

    async def answer(self, request):
        self.seen.append((request.path, await request.json()))
        return self.refusals.pop() if self.refusals else web.json_response({"id": f"m{len(self.seen)}"})

    async def call(self, path, body, kind="plain", method="POST"):
        headers = {"Authorization": "k", "Sendgate-Class": kind}
        return await self.rig.request(method, f"/api{path}", json=body, headers=headers)

    async def send(self, kind="plain", query="", line=ONE, **fields):
        return await self.call(f"/messages{query}", {"to": ANN, "from": line, **fields}, kind)

    async def defer(self, **fields):
        await self.send("later")
        answer = await self.send("later", **fields)
        assert answer.status == "deferred"
        return answer

    async def release(self, answer):
        async def final_status():
            status = (await self.rig.admin("GET", f"/api/messages/{answer.id}")).json["status"]
            return status not in ("deferred", "sending") and status

        self.rig.advance(HOUR + MINUTE // 2)
        return await until(final_status)

    async def hear(self, line=ONE, **event):
        await self.rig.request(
            "POST", "/_sendgate/webhooks/api?token=t", json={"from": ANN, "to": line, **event}
        )
        self.rig.advance(MINUTE)


@pytest.fixture
async def api(rig, aiohttp_raw_server):
    api = Api(rig)
    rig.environ["PROVIDER"] = f"http://127.0.0.1:{(await aiohttp_raw_server(api.answer)).port}"
    await rig.start(FILE)
    return api


async def test_a_schedule_that_passed_in_the_outbox_is_removed_and_what_is_left_of_a_lifetime_is_passed_on(
    api,
):
    schedule = {"at": rfc3339(api.rig.clock.now() + 10 * MINUTE), "zone": "UTC"}
    answer = await api.defer(schedule=schedule, is_scheduled=True, options={"ttl": 80})
    assert await api.release(answer) == "sent"
    assert api.seen[1][1] == {"to": ANN, "from": ONE, "schedule": {"zone": "UTC"}, "options": {"ttl": 30}}


async def test_a_message_does_not_outlive_its_own_expiry(api):
    await api.send("later")
    answer = await api.send("later", options={"ttl": 5})
    assert (await api.release(answer), len(api.seen)) == ("undeliverable", 1)


async def test_a_deferred_id_is_mapped_in_every_call_that_takes_one(api):
    answer = await api.defer()
    known_as = answer.json["id"]
    assert (await api.call(f"/messages/{known_as}", {}, method="PATCH")).code == 409
    await api.release(answer)
    await api.call(f"/messages/{known_as}", {}, method="PATCH")
    await api.call("/reactions", {"about": {"id": known_as}})
    assert api.seen[2:] == [("/v1/messages/m2", {}), ("/v1/reactions", {"about": {"id": "m2"}})]


async def test_a_cancel_with_the_id_in_its_body_stops_a_deferred_message(api):
    answer = await api.defer()
    assert (await api.call("/cancel", answer.json)).json["status"] == "cancelled"
    assert (await api.release(answer), len(api.seen)) == ("cancelled", 1)


async def test_a_send_about_an_earlier_message_meets_its_recipients_opt_out(api):
    first = await api.send()
    await api.hear(text="ARRET")
    refusal = await api.call("/reactions", {"about": first.json})
    assert (refusal.code, refusal.json) == (403, {"code": 21610})


async def test_a_spent_quota_is_the_answer_at_once(api):
    api.refusals.append(web.json_response({"code": "SPENT"}, status=429))
    answer = await api.send()
    assert (answer.code, answer.json, answer.attempts) == (429, {"code": "SPENT"}, 1)


async def test_only_a_write_that_is_not_described_is_refused(api):
    assert [(await api.call(path, {})).code for path in ("/templates", "/campaigns")] == [200, 403]


async def test_a_template_is_counted_by_its_user_and_never_as_an_address(api):
    answers = [
        await api.send("capped", to="{{ a | default: b }}", user=user) for user in (1, 2, None, None, 1)
    ]
    assert [each.code for each in answers] == [200, 200, 200, 200, 429]
    assert (answers[-1].json, (await api.send(to=None)).json) == ({"code": "DAILY"}, {"code": "BAD"})


async def test_a_stop_covers_its_channel_and_a_start_its_line(api):
    await api.hear(text="stop", via="whatsapp")
    assert [(await api.send(query=query)).code for query in ("?via=WhatsApp", "")] == [403, 200]
    await api.hear(text="stop", via="sms")
    await api.hear(TWO, text="start", via="sms")
    assert [(await api.send(line=line)).code for line in (ONE, TWO)] == [403, 200]


async def test_an_unsubscribe_stops_marketing_alone(api):
    await api.hear(unsubscribed=True)
    assert [(await api.send(urgent=urgent)).code for urgent in (False, True)] == [403, 200]


async def test_consent_is_learned_from_a_write_that_the_provider_took(api):
    api.refusals.append(web.json_response({}, status=401))
    for out, code in ((True, 200), (True, 403), (False, 200)):
        await api.call(f"/consent/{ANN}", {"out": out}, method="PUT")
        assert (await api.send()).code == code
        api.rig.advance(MINUTE)

import asyncio
from collections import Counter

from tests.support.fleet import text
from tests.support.rig import until

SICK = "policies: {sick: {failure_rate: {max: 20%, of_last: 10, pause: PAUSE}, per: line}}"


async def test_a_receipt_outlives_the_gateway_that_took_it_before_another_had_its_answer(fleet, sandbox):
    sender, receiver = await fleet.start(2)
    standin = sandbox.sendblue
    standin.settings.update(webhook_url=f"{receiver.url}/_sendgate/webhooks/imessage", status_webhooks=True)
    standin.faults.latency = 1.5
    sending = asyncio.create_task(text(sender))
    await until(lambda: standin.counters["webhooks"])
    await receiver.kill()
    message = (await sender.admin("GET", f"/api/messages/{(await sending).id}")).json
    assert (message["status"], message["receipt"]) == ("sent", "delivered")


async def test_a_fleet_closes_a_count_together_and_makes_five_trials_in_all(fleet, sandbox):
    one, other = await fleet.start(2, SICK.replace("PAUSE", "3s"))
    standin = sandbox.sendblue
    url = f"{other.url}/_sendgate/webhooks/imessage"
    standin.settings.update(webhook_url=url, undelivered={"+1415": 10001})
    for answer in [await text(one, f"{n}") for n in range(3)]:
        await sandbox.post(standin.status_webhook(answer.json["message_handle"], "ERROR"))
    assert (await text(one)).status == "rejected"

    async def is_paused_no_more():
        return not await one.metric("sendgate_policy_closed_counts")

    await until(is_paused_no_more)
    answers = await asyncio.gather(*(text(each, f"{n}") for n in range(10) for each in (one, other)))
    assert Counter(answer.status for answer in answers) == {"sent": 5, "rejected": 15}

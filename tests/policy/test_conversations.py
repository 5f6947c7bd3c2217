"""45 days of random conversations, with each decision put to the sandbox, which shares no code with the gateway."""

import json
import random
from collections import Counter, defaultdict
from datetime import datetime

import pytest

from gateway.clock import DAY, HOUR, MINUTE, SECOND, from_datetime
from tests.support.texting import KEYS, LINES, call, contact, deliver, message, reply, upstream
from tests.support.virtual import virtual

POOL = LINES[:2]
SPRING = from_datetime(datetime.fromisoformat("2027-02-08T15:00:00Z"))  # the clocks change on day 34
AUTUMN = from_datetime(datetime.fromisoformat("2027-10-25T15:00:00Z"))  # on day 13
LIMITS = {
    "blue-ocean": {"new-contacts-hourly", "new-contacts-daily", "unanswered", "opt-out"},
    "ai-agent": {"follow-ups", "unanswered", "opt-out", "new-groups"},
}


class Disagreement(AssertionError):
    pass


class Traffic:
    def __init__(self, world, seed):
        self.world, self.random = world, random.Random(seed)
        self.people = [contact(0)]
        self.own_lines = {}
        self.stopped_on = defaultdict(set)
        self.webhooks = []
        self.decisions = Counter()

    async def run(self, days):
        end = self.world.clock.now() + days * DAY
        scenes = (self.chat, self.campaign, self.monologue, self.group_chat)
        while self.world.clock.now() < end:
            await self.random.choices(scenes, (20, 3, 1, 2))[0]()
            await self.world.sleep(self.random.randint(1, self.random.choice((MINUTE, HOUR, 18 * HOUR))))

    async def chat(self):
        for _ in range(self.random.randint(1, 12)):
            person, roll = (
                self.random.choice(self.people[: self.random.choice((30, None))]),
                self.random.random(),
            )
            if roll < 0.25:
                await self.hear(person, self.random.choices(("Hi", "STOP", "start"), (8, 1, 1))[0])
            elif roll < 0.35 and self.webhooks:
                await deliver(self.world, self.random.choice(self.webhooks))
            else:
                await self.text(person, self.random.choice((*POOL, None)))
            await self.world.sleep(self.random.randint(1, 20 * MINUTE))

    async def campaign(self):
        """Until a limit is met several times, each time retrying just before and at the moment it names."""
        line, refusals = self.random.choice((*POOL, None)), 0
        for _ in range(260):
            person = self.random.choice(self.people) if self.random.random() < 0.4 else self.stranger()
            answer = await self.text(person, line)
            if answer.code == 429 and "Sendgate-Retry-At" in answer.headers:
                for early in (1, 0):
                    await self.world.sleep_until(answer.retry_at - early)
                    retried = await self.text(person, line)
                    assert retried.code == 429 or not early, "it could have gone sooner than it was told"
                refusals += 10 * (answer.policy != "imessage/new-contacts-hourly")
            if (refusals := refusals + (answer.code == 429) / 4) > 12:
                return
            if self.random.random() < 0.02:
                await self.hear(person)
            await self.world.sleep(self.random.randint(1, 5 * SECOND))

    async def monologue(self):
        """As fast as the gateway allows. A reply that came early on is only reported at the end."""
        person, line = self.random.choice(self.people), self.random.choice(POOL)
        await self.hear(person, "start", line)
        for _ in range(20):
            await self.text(person, line)
        await self.world.sleep(1)
        late = self.world.sendblue.receive(person, line)
        await self.world.sleep(SECOND)
        for _ in range(30):
            await self.text(person, line)
        await self.world.sleep(MINUTE)
        await deliver(self.world, late)
        for _ in range(125):
            await self.text(person, line)

    async def group_chat(self):
        line, members = self.random.choice(POOL), [self.stranger(), self.stranger()]
        body = {"numbers": members, "from_number": line, "content": "Hello all"}
        made = await self.send("/api/send-group-message", body, [line])
        if made.status == "sent":
            self.own_lines |= dict.fromkeys(members, line)
        group = made.json.get("group_id") or f"group-{len(self.people)}"
        await self.hear(members[0], "Hi", line, group)
        await self.send("/api/send-group-message", {"group_id": group, "content": "Welcome"}, [line])

    def stranger(self):
        self.people.append(contact(len(self.people)))
        return self.people[-1]

    async def hear(self, person, content="Hi", line=None, group=""):
        """A START is said to each line that heard the opt-out: one to another line lifts less here than there."""
        line = self.own_lines[person] = line or self.random.choice(POOL)
        others = self.stopped_on.pop(person, set()) - {line} if content == "start" else ()
        for each in (*others, line):
            await self.world.sleep(1)  # so that the order of events is never in doubt
            self.webhooks.append(await reply(self.world, person, each, content, group))
        if person in self.world.sendblue.opted_out:
            self.stopped_on[person].add(line)
        await self.world.sleep(1)

    async def text(self, person, line):
        own = line or self.own_lines.get(person)
        answer = await self.send("/api/send-message", message(person, line), [own] if own else POOL)
        if answer.status == "sent":
            self.own_lines.setdefault(person, answer.json["from_number"])
            self.webhooks.append(self.world.sendblue.status_webhook(answer.json["message_handle"]))
        return answer

    async def send(self, path, body, lines):
        """What the gateway refuses is sent directly, on each line it could have used. A refusal changes nothing."""
        sandbox = self.world.sendblue
        limited = sandbox.counters["limited"]
        answer = await call(self.world, path, body)
        if sandbox.counters["limited"] > limited:
            raise Disagreement(f"over the limit: {answer.json}")
        if answer.status == "sent":
            assert answer.json["from_number"] in lines
            self.decisions["sent"] += 1
            return answer

        assert answer.status == "rejected"
        for line in lines:
            direct = sandbox.handle("POST", path, KEYS, json.dumps(body | {"from_number": line}).encode())
            if direct.status == 200:
                raise Disagreement(f"refused what Sendblue takes: {answer.policy}")
        assert sandbox.counters["limited"] == limited + len(lines)
        self.decisions[answer.policy.removeprefix("imessage/")] += 1
        return answer


async def converse(world, plan, start, seed, policies=None):
    await world.start(upstream(plan, pool=POOL, policies=policies), at=start)
    world.sendblue.settings.update(plan=plan, lines=POOL)
    traffic = Traffic(world, seed)
    await traffic.run(days=45)
    return traffic.decisions


@pytest.mark.parametrize(
    ("plan", "start"), [("blue-ocean", SPRING), ("blue-ocean", AUTUMN), ("ai-agent", SPRING)]
)
@virtual
async def test_the_gateway_is_never_over_and_never_refuses_what_sendblue_would_take(world, plan, start):
    decisions = await converse(world, plan, start, seed=start)
    assert decisions.keys() == {"sent", *LIMITS[plan]}


def daily(zone):
    return {"quota": {"calendar": {"every": "day", "at": "03:00", "zone": zone}}}


@pytest.mark.parametrize(
    ("plan", "policy", "change", "complaint"),
    [
        ("blue-ocean", "new-contacts-hourly", {"quota": {"max": 16}}, "over"),
        ("blue-ocean", "new-contacts-hourly", {"quota": {"max": 14}}, "refused"),
        ("blue-ocean", "new-contacts-daily", daily("America/Panama"), "refused"),  # no daylight saving
        ("blue-ocean", "new-contacts-hourly", {"unless": {"conversation_within": "31d"}}, "over"),
        ("ai-agent", "follow-ups", {"quota": {"max": 201}}, "over"),
        ("ai-agent", "unanswered", {"follow_up": {"max": 149}}, "refused"),
    ],
)
@virtual
async def test_the_comparison_notices_a_plan_that_is_slightly_wrong(world, plan, policy, change, complaint):
    with pytest.raises(Disagreement, match=complaint):
        await converse(world, plan, AUTUMN, seed=AUTUMN, policies={policy: change})

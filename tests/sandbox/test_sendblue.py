import json
from datetime import datetime

import pytest

from gateway.sandbox import Sendblue

LINE, OTHER_LINE = "+15555550100", "+15555550101"
DAY = 86400


def contact(n):
    return f"+1415555{n:04}"


@pytest.fixture
def sendblue(clock):
    return Sendblue(clock)


@pytest.fixture
def send(sendblue, call, clock):
    def send(n, gap=0.125, **fields):
        clock.advance(gap)
        return call(sendblue, "POST /api/send-message", {"number": contact(n), "content": "Hi"} | fields)

    return send


def test_a_line_takes_ten_messages_a_second(send):
    assert [send(1, gap=0).status for _ in range(11)] == [200] * 10 + [429]
    assert send(1, gap=0, from_number=OTHER_LINE).status == 200
    assert send(1, gap=1).status == 200


@pytest.mark.parametrize(("plan", "last"), [("blue-ocean", 429), ("unlimited", 200)])
def test_messages_can_be_listed_100_times_in_ten_seconds(sendblue, call, plan, last):
    sendblue.settings.update(plan=plan)
    assert [call(sendblue, "GET /api/v2/messages").status for _ in range(101)] == [200] * 100 + [last]


@pytest.mark.parametrize("status", [429, 400])
def test_the_16th_new_contact_in_an_hour_is_refused(sendblue, send, status):
    sendblue.settings.limit_status = status
    assert {send(n).status for n in range(15)} == {200}
    refused = send(15)
    assert (refused.status, refused.json()["error_key"]) == (status, "LINE_HOURLY_LIMIT_REACHED")
    sendblue.receive(contact(16))
    assert [send(0).status, send(16).status, send(15, gap=3600).status] == [200] * 3


@pytest.mark.parametrize("turn", ["2026-03-08T07:00:00Z", "2026-11-01T08:00:00Z", "2026-07-01T07:00:00Z"])
def test_the_day_turns_at_three_in_new_york(send, clock, turn):
    turn = datetime.fromisoformat(turn).timestamp()
    clock.at = turn - 20 * 3600
    assert {send(n, gap=300).status for n in range(50)} == {200}
    clock.at = turn - 1
    assert send(50, gap=0).json()["error_key"] == "LINE_DAILY_LIMIT_REACHED"
    assert send(50, gap=1).status == 200


@pytest.mark.parametrize(("days", "status"), [(29.9, 200), (30, 429)])
def test_a_contact_is_new_again_after_30_days(send, clock, days, status):
    send(99)
    clock.advance(days * DAY)
    for n in range(15):
        send(n)
    assert send(99).status == status


def test_an_agent_follows_up_with_200_contacts_and_replies_freely(sendblue, send, clock):
    sendblue.settings.plan = "ai-agent"
    sendblue.receive(contact(500))
    clock.advance(DAY)
    for n in range(200):
        sendblue.receive(contact(999))
        assert send(n).status == 200
    assert [send(n).status for n in (200, 500, 0, 999)] == [429, 429, 200, 200]
    assert send(200, gap=DAY).status == 200


def test_an_agent_replies_in_groups_but_cannot_create_one(sendblue, call):
    sendblue.settings.plan = "ai-agent"
    sendblue.receive(contact(1), group_id="g")
    route = "POST /api/send-group-message"
    assert call(sendblue, route, {"numbers": [contact(1), contact(2)], "content": "Hi"}).status == 403
    assert call(sendblue, route, {"group_id": "g", "content": "Hi"}).json()["number"] == [contact(1)]


@pytest.mark.parametrize(("scope", "status"), [("line", 200), ("contact", 429)])
def test_150_unanswered_messages_stop_a_line_until_a_reply(sendblue, send, scope, status):
    sendblue.settings.unanswered_per = scope
    assert [send(1).status for _ in range(151)] == [200] * 150 + [429]
    sendblue.receive(contact(2))
    assert send(1).status == status


def test_the_free_plan_reaches_only_verified_contacts(sendblue, send):
    sendblue.settings.update(plan="free", verified=["415.555.0001"])
    assert [send(1).status, send(2).status] == [200, 400]


def test_a_contact_is_verified_by_texting_and_can_be_asked_to(sendblue, send, call):
    sendblue.settings.plan = "free"
    assert call(sendblue, "POST /api/v2/contacts/verify", {"number": contact(1)}).json() == {"status": "OK"}
    assert (len(sendblue.deliveries), send(1).status) == (1, 400)
    sendblue.receive(contact(1))
    assert send(1).status == 200


def test_a_group_is_the_same_by_its_numbers_and_by_its_id(sendblue, call):
    def send(**group):
        return call(sendblue, "POST /api/send-group-message", {"content": "Hi"} | group).json()

    numbers = [contact(n) for n in range(3)]
    group = send(numbers=numbers)["group_id"]
    assert send(numbers=numbers[::-1])["group_id"] == group
    sendblue.receive(contact(0), content="stop")
    assert send(numbers=numbers)["error_key"] == send(group_id=group)["error_key"] == "OPTED_OUT"
    removal = {"group_id": group, "modify_type": "remove_recipient"}
    removed = [call(sendblue, "POST /api/modify-group", removal | {"number": each}) for each in numbers[:2]]
    assert [each.status for each in removed] == [200, 400]
    assert send(group_id=group)["number"] == numbers[1:]


def test_a_deleted_message_cannot_be_replied_to(sendblue, send, call):
    parent = {"message_handle": send(1).json()["message_handle"]}
    assert send(1, reply_to=parent).status == 200
    assert call(sendblue, f"DELETE /api/message/{parent['message_handle']}").status == 200
    assert send(1, reply_to=parent).status == 404
    assert len(call(sendblue, "GET /api/v2/messages").json()["data"]) == 1


def test_a_new_contact_gets_a_line_with_room_and_keeps_it(sendblue, send):
    sendblue.settings.lines = [LINE, OTHER_LINE]
    assert [send(n).json()["from_number"] for n in range(16)] == [LINE] * 15 + [OTHER_LINE]
    assert send(15, gap=DAY).json()["from_number"] == OTHER_LINE


def test_stop_holds_until_start(sendblue, send):
    webhook = sendblue.receive(contact(1), content=" Stop ")
    assert webhook.headers["sb-signing-secret"] == sendblue.settings.webhook_secret
    assert (
        json.loads(webhook.body).items()
        >= {"is_outbound": False, "to_number": LINE, "opted_out": True}.items()
    )
    assert send(1).json()["error_key"] == "OPTED_OUT"
    sendblue.receive(contact(1), content="start")
    assert send(1).status == 200


def test_lookups_are_limited_apart_from_sends(sendblue, send, call, clock):
    allowed = []
    for _ in range(4):
        statuses = [call(sendblue, "GET /api/evaluate-service?number=4155550001").status for _ in range(31)]
        allowed.append(statuses.count(200))
        clock.advance(3600)
    assert allowed == [30, 30, 30, 10]
    assert send(1).status == 200


def test_a_form_body_is_a_send(sendblue):
    headers = {"Authorization": "Bearer k", "Content-Type": "application/x-www-form-urlencoded"}
    sendblue.handle("POST", "/api/send-message", headers, b"number=%2B1+(415)+555-0001&content=Hi+there")
    assert [(each.recipients, each.text) for each in sendblue.deliveries] == [((contact(1),), "Hi there")]

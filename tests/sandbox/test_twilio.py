from datetime import UTC, datetime
from urllib.parse import urlencode
from xml.etree.ElementTree import fromstring

import pytest

from gateway.sandbox import Twilio
from gateway.sandbox.twilio import segments


@pytest.mark.parametrize(
    ("body", "count"),
    [("a" * 160, 1), ("a" * 161, 2), ("€" * 81, 2), ("ж" * 70, 1), ("ж" * 71, 2), ("😀" * 36, 2)],
)
def test_segments_depend_on_the_alphabet(body, count):
    assert segments(body) == count


def test_a_sender_queues_ten_hours_of_segments_and_refuses_more(clock):
    twilio = Twilio(clock)
    body = b"To=%2B14155550123&From=%2B15555550100&Body=" + b"a" * 1_530

    def send():
        return twilio.handle(
            "POST", "/2010-04-01/Accounts/AC1/Messages.json", {"Authorization": "Basic YTpi"}, body
        )

    assert {send().status for _ in range(3_600)} == {201}
    assert (send().json()["code"], twilio.counters["queued"]) == (21611, 3_599)
    clock.advance(10)
    assert send().status == 201


def create(twilio, fields, suffix=".json"):
    body = urlencode({"To": "+14155550123", "From": "+15555550100", "Body": "Hi"} | fields).encode()
    return twilio.handle(
        "POST", f"/2010-04-01/Accounts/AC1/Messages{suffix}", {"Authorization": "Basic YTpi"}, body
    )


def test_a_path_without_json_is_answered_in_xml(clock):
    twilio = Twilio(clock)
    assert fromstring(create(twilio, {"Body": "a < b"}, "").body).findtext("Message/Body") == "a < b"
    assert fromstring(create(twilio, {"To": "nobody"}, ".xml").body).findtext("RestException/Code") == "21211"


def test_a_schedule_needs_a_service_and_five_minutes(clock):
    twilio = Twilio(clock)

    def schedule(ahead, service="MG1"):
        due = datetime.fromtimestamp(clock() + ahead, UTC).isoformat()
        return create(twilio, {"SendAt": due, "ScheduleType": "fixed", "MessagingServiceSid": service}).json()

    assert (schedule(299)["code"], schedule(301)["status"]) == (35114, "scheduled")
    assert (schedule(301, service="")["status"], len(twilio.deliveries)) == ("queued", 1)


def test_a_message_that_outstays_its_validity_period_in_the_queue_is_not_delivered(clock):
    twilio = Twilio(clock)
    create(twilio, {"Body": "a" * 1_530})
    for period in (9, 60):
        create(twilio, {"Body": str(period), "ValidityPeriod": period})
    assert [each.text for each in twilio.deliveries[1:]] == ["60"]


def test_the_daily_limit_is_a_rolling_day(clock):
    twilio = Twilio(clock, daily_limit=1)
    assert (create(twilio, {}).status, create(twilio, {}).json()["code"]) == (201, 63038)
    clock.advance(24 * 3_600)
    assert create(twilio, {}).status == 201


def test_yes_does_not_undo_a_stop_on_a_toll_free_number(clock):
    twilio = Twilio(clock)
    for line in ("+18885550100", "+15555550100"):
        for word in ("STOP", "Yes"):
            twilio.receive("+14155550123", line, word)
    assert twilio.opted_out == {("+18885550100", "+14155550123")}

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

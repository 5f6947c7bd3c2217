"""Calendar periods and quiet hours where the clocks change."""

from datetime import datetime, time
from zoneinfo import ZoneInfo

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gateway.clock import HOUR, MINUTE, NEVER, from_datetime
from gateway.config.model import Calendar, QuietHours
from gateway.policy.periods import period, quiet_until, zones_of
from tests.support.texting import contact, statuses, text, upstream
from tests.support.virtual import virtual

NEW_YORK = ZoneInfo("America/New_York")


def utc(text):
    return from_datetime(datetime.fromisoformat(text))


@pytest.mark.parametrize(
    ("every", "at", "moment", "start", "hours"),
    [
        ("day", "03:00", "2027-03-14T06:59", "2027-03-13T08:00", 23),
        ("day", "03:00", "2027-03-14T07:00", "2027-03-14T07:00", 24),
        ("day", "03:00", "2027-11-07T07:59", "2027-11-06T07:00", 25),
        ("day", "03:00", "2027-11-07T08:00", "2027-11-07T08:00", 24),
        ("day", "02:30", "2027-03-14T07:15", "2027-03-13T07:30", 24),  # 02:30 is skipped
        ("day", "01:30", "2027-11-07T06:15", "2027-11-07T05:30", 25),  # 01:30 comes twice
        ("hour", "00:00", "2027-11-07T06:15", "2027-11-07T06:00", 1),
        ("week", "00:00", "2027-03-14T12:00", "2027-03-08T05:00", 7 * 24 - 1),
        ("month", "03:00", "2027-12-01T07:59", "2027-11-01T07:00", 30 * 24 + 1),
        ("month", "00:00", "2028-02-29T12:00", "2028-02-01T05:00", 29 * 24),
    ],
)
def test_a_period_follows_the_wall_clock(every, at, moment, start, hours):
    calendar = Calendar(every, time.fromisoformat(at), NEW_YORK)
    assert period(calendar, utc(moment)) == (utc(start), utc(start) + hours * HOUR)


CHANGES = [
    ("America/New_York", "2027-03-14T07:00"),
    ("America/New_York", "2027-11-07T06:00"),
    ("America/Santiago", "2027-04-04T03:00"),  # at midnight
    ("America/Santiago", "2027-09-05T04:00"),
    ("America/Nuuk", "2027-03-28T01:00"),  # skips the last hour of a day
    ("Pacific/Chatham", "2027-04-03T14:00"),
]


@given(
    st.sampled_from(CHANGES),
    st.sampled_from(["hour", "day", "week", "month"]),
    st.builds(time, st.sampled_from([23, 0, 1, 2, 3]), st.sampled_from([0, 30])),
    st.integers(-3 * HOUR, 3 * HOUR),
)
@example(CHANGES[4], "day", time(23, 30), 10 * MINUTE)
def test_periods_hold_their_moments_and_meet_end_to_end(change, every, at, offset):
    calendar, moment = Calendar(every, at, ZoneInfo(change[0])), utc(change[1]) + offset
    start, end = period(calendar, moment)
    assert start <= moment < end
    assert period(calendar, start) == period(calendar, end - 1) == (start, end)
    assert period(calendar, end)[0] == end


@pytest.mark.parametrize("turn", ["2027-03-14T07:00", "2027-11-07T08:00"])
@virtual
async def test_sendblues_day_turns_at_three_in_new_york_on_both_nights(world, turn):
    await world.start(upstream(), at=utc(turn) - 22 * HOUR)
    for hour in range(5):
        assert await statuses(world, *(contact(10 * hour + n) for n in range(10))) == ["sent"] * 10
        await world.sleep(HOUR)
    await world.sleep_until(utc(turn) - 1)
    refused = await text(world, contact(50))
    assert (refused.policy, refused.retry_at) == ("imessage/new-contacts-daily", utc(turn))
    await world.sleep(1)
    assert await statuses(world, contact(50)) == ["sent"]


@pytest.mark.parametrize(
    ("moment", "end"),
    [
        ("2027-03-14T02:00", "2027-03-14T12:00"),
        ("2027-11-07T01:00", "2027-11-07T13:00"),
        ("2027-11-07T00:59",) * 2,
    ],
)
def test_quiet_hours_end_by_the_wall_clock(moment, end):
    assert quiet_until([(QuietHours(time(21), time(8)), [NEW_YORK])], utc(moment)) == utc(end)


def test_zones_that_are_never_awake_together_stay_quiet():
    zones = [NEW_YORK, ZoneInfo("Asia/Shanghai")]
    assert quiet_until([(QuietHours(time(17), time(9)), zones)], utc("2027-01-01T00:00")) == NEVER


def test_only_a_phone_number_has_a_zone():
    assert (zones_of("+12125550123"), zones_of("a@example.com"), zones_of("+0")) == ((NEW_YORK,), (), ())

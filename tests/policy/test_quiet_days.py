"""`days` and `dates` in `quiet_hours`."""

import random
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest
from click.testing import CliRunner

from gateway.cli.check import command as check
from gateway.clock import NEVER, from_datetime
from gateway.config import ConfigError, parse
from gateway.config.describe import describe
from gateway.config.model import QuietHours
from gateway.policy.periods import quiet_until
from tests.support.policy_tests import passes

# Each with a day on which its clocks change: at 02:00, at midnight, or by half an hour.
CHANGES = {
    "America/New_York": [date(2027, 3, 14), date(2027, 11, 7)],
    "Europe/Berlin": [date(2027, 3, 28), date(2027, 10, 31)],
    "America/Santiago": [date(2027, 4, 4), date(2027, 9, 5)],
    "America/Havana": [date(2027, 3, 14), date(2027, 11, 7)],
    "Australia/Lord_Howe": [date(2027, 4, 4), date(2027, 10, 3)],
    "Asia/Kathmandu": [date(2027, 12, 31), date(2028, 2, 29)],
}
# None of these is ever skipped or repeated, but midnight.
TIMES = [
    time(0),
    *(time(hour, minute) for hour in range(4, 23) for minute in (0, 45)),
]
DAY, MINUTE = timedelta(days=1), timedelta(minutes=1)


def is_quiet(rule, zone, moment):
    """By looking at a clock and a calendar on the wall."""
    wall = moment.astimezone(zone)

    def is_listed(day):
        listed = (day.weekday() in rule.days, (day.month, day.day) in rule.yearly, day in rule.once)
        return any(listed) or not (rule.days or rule.yearly or rule.once)

    if rule.start < rule.end:
        return is_listed(wall.date()) and rule.start <= wall.time() < rule.end
    return (
        is_listed(wall.date())
        if wall.time() >= rule.start
        else wall.time() < rule.end and is_listed(wall.date() - DAY)
    )


@pytest.mark.parametrize("name", CHANGES)
def test_the_first_open_minute_is_the_one_found_by_reading_every_minute(name):
    rng, waits = random.Random(name), []
    for _ in range(120):
        change = rng.choice(CHANGES[name])
        near = [change + DAY * step for step in range(-2, 4)]
        quiet = []
        for _ in range(rng.randint(1, 3)):
            span = rng.sample(TIMES, 2) if rng.random() < 0.6 else []
            rule = QuietHours(
                *span,
                days=frozenset(rng.sample(range(7), rng.randint(not span, 2))),
                yearly=frozenset((day.month, day.day) for day in rng.sample(near, rng.randint(0, 1))),
                once=frozenset(rng.sample(near, rng.randint(0, 1))),
            )
            quiet.append((rule, [ZoneInfo(name), *[ZoneInfo("Europe/Lisbon")] * (rng.random() < 0.2)]))
        start = opens = datetime.combine(change, time(), UTC) + MINUTE * rng.randint(-2000, 1500)
        while opens < start + 15 * DAY and any(
            is_quiet(r, zone, opens) for r, zones in quiet for zone in zones
        ):
            opens += MINUTE
        expected = from_datetime(opens) if opens < start + 15 * DAY else NEVER
        assert quiet_until(quiet, from_datetime(start)) == expected, (quiet, start)
        waits.append(opens - start)
    assert min(waits) == timedelta(0) and sum(wait > DAY for wait in waits) > 5


def file(*policies):
    named = ", ".join(f"p{number}: {{{policy}}}" for number, policy in enumerate(policies))
    return f"version: 1\nupstreams: {{sms: {{provider: onesignal}}}}\npolicies: {{{named}}}"


NIGHT = "quiet_hours: {from: 21:00, to: 08:00, zone: recipient}"
WEEKEND = "quiet_hours: {days: weekends, dates: 03-15, zone: recipient}"
FRIDAY_NIGHT = "2027-03-13T03:00:00Z"  # 22:00 in New York, whose clocks go forward that Sunday


def test_a_refusal_names_the_moment_that_all_quiet_policies_leave_open(tmp_path):
    passes(
        tmp_path,
        file(NIGHT, WEEKEND),
        "{send: {to: '+12125550123'}, expect: {status: rejected, retry_after: 81h}}",
        "{advance: 80h59m}",
        "{send: {to: '+12125550123'}, expect: rejected}",
        "{advance: 1m}",
        "{send: {to: '+12125550123'}, expect: sent}",
        start=FRIDAY_NIGHT,
    )


def test_each_deferred_recipient_leaves_at_their_own_first_open_moment(tmp_path):
    passes(
        tmp_path,
        file(
            f"{NIGHT}, on_limit: {{defer: 12h}}",
            f"{WEEKEND}, match: {{country: US}}, on_limit: {{defer: 4d}}",
        ),
        "{send: {to: '+12125550123'}, expect: deferred, later: {status: sent, after: 81h}}",
        "{send: {to: '+4930901820'}, expect: deferred, later: {status: sent, after: 4h}}",
        "{send: {to: ['+12125550124', '+4930901821']}, expect: deferred, later: {sent: 2, after: 81h}}",
        start=FRIDAY_NIGHT,
    )


def test_a_shadow_policy_lengthens_no_wait(tmp_path):
    passes(
        tmp_path,
        file(NIGHT, f"{WEEKEND}, shadow: true"),
        "{send: {to: '+12125550123'}, expect: {status: rejected, retry_after: 10h}}",
        start=FRIDAY_NIGHT,
    )


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("days: [Sundays, SAT]", "on Saturdays or Sundays, in UTC"),
        ("days: [Tues., weds, thurs]", "on Tuesdays, Wednesdays or Thursdays"),
        ("days: sat - mon", "on Mondays, Saturdays or Sundays"),
        ("days: 'Fri and sun'", "on Fridays or Sundays"),
        ("dates: [02-29, 2027-4-2]", "on every 29 February or 2 April 2027"),
        ("days: fri, from: 6pm, to: 8am", "from 18:00 on Fridays to 08:00 the next day"),
        ("days: sun, from: 00:00, to: 12:00", "from 00:00 to 12:00 on Sundays"),
        ("days: sun, from: 00:00, to: 24:00", "Nothing on Sundays"),
    ],
)
def test_days_as_people_write_them(tmp_path, written, words):
    assert words in describe(parse(file(f"quiet_hours: {{{written}}}"), tmp_path / "s.yaml").policies[0])


@pytest.mark.parametrize(
    ("written", "error"),
    [
        ("days: sundy", "did you mean `Sunday`?"),
        ("days: [0]", "not a day of the week"),
        ("days: s", "not a day of the week"),
        ("days: []", "days"),
        ("dates: 25-12", "the month comes before the day"),
        ("dates: 2027-02-29", "not in the calendar"),
        ("dates: 12/25", "write 12-25"),
        ("days: sun, from: 9pm", "needs `to`"),
        ("days: [weekdays, weekends]", "all day on every day"),
        ("zone: UTC", "or `days` or `dates`"),
    ],
)
def test_mistakes_are_named(tmp_path, written, error):
    with pytest.raises(ConfigError) as refusal:
        parse(file(f"quiet_hours: {{{written}}}"), tmp_path / "s.yaml")
    (problem,) = refusal.value.problems
    assert error in problem.message


@pytest.mark.parametrize(
    ("other", "is_always"),
    [
        ("quiet_hours: {days: weekdays, from: 8am, to: 9pm, zone: recipient}", True),
        ("quiet_hours: {days: weekdays, from: 8am, to: 8pm, zone: recipient}", False),
        ("quiet_hours: {days: mon-thu, zone: recipient}", False),
    ],
)
def test_policies_that_leave_no_moment_between_them_are_warned_of(tmp_path, other, is_always):
    warnings = parse(file(NIGHT, WEEKEND, other), tmp_path / "s.yaml").warnings
    assert ["always quiet" in warning for warning in warnings] == [True] * is_always


def test_a_past_date_is_noted_and_does_not_fail_strict(tmp_path):
    (tmp_path / "s.yaml").write_text(file("quiet_hours: {dates: [2020-04-10, 2999-01-01]}"))
    result = CliRunner().invoke(check, [str(tmp_path / "s.yaml"), "--strict"])
    assert result.exit_code == 0 and "are past, and can be removed: 10 April 2020\n" in result.output

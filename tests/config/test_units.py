import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.config import units


@pytest.mark.parametrize(
    ("text", "span"),
    [
        ("0", 0),
        ("500ms", 500),
        ("1h30m", 5_400_000),
        ("1.5 Hours", 5_400_000),
        ("1 hour and 30 mins", 5_400_000),
        ("1,000 ms", 1000),
        ("2w", 1_209_600_000),
    ],
)
def test_durations_are_read_in_symbols_and_words(text, span):
    assert units.parse_duration(text) == span


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("30", "needs a unit"),
        ("1M", "minutes or months"),
        ("1 month", "no fixed length"),
        ("1,5h", "not a duration"),
        ("1h30", "not a duration"),
        ("-5s", "not a duration"),
        ("", "not a duration"),
        ("0.5ms", "whole number"),
        ("9999d", "limit"),
    ],
)
def test_an_unclear_duration_is_never_guessed(text, cause):
    with pytest.raises(ValueError, match=cause):
        units.parse_duration(text)


def test_sizes_tell_thousands_from_powers_of_two():
    assert list(map(units.parse_size, ["2,024 bytes", "1 MB", "1.5kib"])) == [2024, 10**6, 1536]


@settings(derandomize=True, deadline=None)
@given(st.integers(0, units.MAX_DURATION))
def test_what_is_printed_reads_back(amount):
    assert units.parse_duration(units.format_duration(amount)) == amount
    assert units.parse_duration(units.duration_in_words(amount)) == amount

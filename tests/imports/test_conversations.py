"""From a row to its facts."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.clock import from_datetime
from gateway.imports.cells import Dates, contact
from gateway.imports.conversations import Assumptions, Conversations
from gateway.providers.facts import Consent, Contacted, Replied
from tests.support.clocks import START
from tests.support.texting import ANN, LINE

WRITTEN = "2027-01-02T15:00:00Z"
AT, SAVED = from_datetime(datetime.fromisoformat(WRITTEN)), START - 1
OUT = {"is_outbound": "true", "from_number": LINE, "to_number": ANN, "date_sent": WRITTEN}
IN = OUT | {"is_outbound": "FALSE", "from_number": ANN, "to_number": LINE}


def facts(row):
    return Conversations(row, Assumptions("US", Dates(START), SAVED, needs_line=True)).facts(row)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (OUT, [Contacted(ANN, LINE, AT)]),
        (OUT | {"content": "stop", "opted_out": "false"}, [Contacted(ANN, LINE, AT)]),
        (OUT | {"status": "ERROR"}, []),
        (OUT | {"status": "DECLINED", "opted_out": "true"}, [Consent(ANN, True, AT)]),
        (OUT | {"group_id": "g", "to_number": "[1, 2]"}, [Contacted("group:g", LINE, AT)]),
        (IN | {"number": ANN, "sendblue_number": LINE}, [Replied(ANN, LINE, AT)]),
        (IN | {"content": "STOP"}, [Replied(ANN, LINE, AT), Consent(ANN, True, AT)]),
        (IN | {"content": "start"}, [Replied(ANN, LINE, AT), Consent(ANN, False, AT)]),
        (IN | {"content": "stop", "group_id": "g"}, [Replied("group:g", LINE, AT), Replied(ANN, LINE, AT)]),
        (
            {
                "phonenumber": "(415) 200-0000",
                "line": LINE,
                "direction": "In",
                "date": "2027-01-02",
                "time": "3:00 PM",
            },
            [Replied(ANN, LINE, AT)],
        ),
        (
            {"phone": ANN, "line": LINE, "last_sent": WRITTEN, "last_reply": WRITTEN},
            [Contacted(ANN, LINE, AT), Replied(ANN, LINE, AT)],
        ),
        (
            {"phone": ANN, "email": "A@b.example", "optout": "Yes"},
            [Consent(ANN, True, SAVED), Consent("a@b.example", True, SAVED)],
        ),
        ({"phone": ANN, "opted_out_at": WRITTEN}, [Consent(ANN, True, AT)]),
        ({"phone": ANN, "opted_out": "no"}, []),
    ],
)
def test_a_row_gives_its_facts(row, expected):
    assert facts(row) == expected


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"to_number": "1.41556E+10"}, "to_number: a spreadsheet has rounded"),
        ({"from_number": "1,55556e10"}, "from_number: a spreadsheet has rounded"),
        ({"to_number": "555-0123"}, "to_number: it is neither"),
        ({"to_number": "zo\ufffd@example.com"}, "--encoding"),
        ({"to_number": ""}, "no contact"),
        ({"from_number": ""}, "--line"),
        ({"is_outbound": "maybe"}, "is_outbound: it must be"),
        ({"is_outbound": ""}, "no direction"),
        ({"date_sent": ""}, "no date"),
        ({"date_sent": "01/02/2027"}, "date_sent: 01/02/2027 can be read two ways"),
        ({"date_sent": "26/01/13"}, "two ways"),
        ({"date_sent": "46389.6"}, "not a date"),
        ({"date_sent": "2028-01-01"}, "future"),
    ],
)
def test_what_is_in_doubt_is_reported_and_never_guessed(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        facts(OUT | change)


@pytest.mark.parametrize(
    "cell", ["14152000000", "14152000000.0", "4152000000,00", "'+14152000000", '="+14152000000"']
)
def test_a_number_that_kept_all_its_digits_is_read(cell):
    assert contact(cell, "US") == ANN


@pytest.mark.parametrize(
    ("cell", "order"),
    [
        (WRITTEN, None),
        ("2027-01-02 16:00:00+01:00", None),
        ("2027-01-02 15:00 UTC", None),
        ("2027-01-02 10:00", None),
        ("Jan 2, 2027 10:00 AM", None),
        (str(AT), None),
        (str(AT // 1000), None),
        ("1/2/27 10:00", "month-first"),
        ("02.01.2027 10:00", "day-first"),
    ],
)
def test_a_time_is_in_the_files_zone_unless_it_names_its_own(cell, order):
    assert Dates(START, order, ZoneInfo("America/New_York")).read(cell) == AT


def test_a_date_that_reads_only_one_way_needs_no_option():
    assert (
        Dates(START).read("13/01/2027") == Dates(START).read("1/13/2027") == Dates(START).read("2027-01-13")
    )

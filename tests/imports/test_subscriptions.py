"""OneSignal's export after a spreadsheet has had it."""

import pytest

from gateway.imports.cells import Dates
from gateway.imports.subscriptions import Subscriptions
from tests.support.clocks import START

ROW = {
    "id": "0000000a-0000-4000-8000-000000000001",
    "identifier": "+14155550123",
    "device_type": "14",
    "notification_types": "-2",
    "external_user_id": "12345678901",
    "last_active": "2026-12-13 15:00:00",
}
facts = Subscriptions("US", Dates(START)).facts


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("identifier", "14155550123"),
        ("identifier", '="+14155550123"'),
        ("device_type", "14.0"),
        ("device_type", "SMS"),
        ("notification_types", "\N{MINUS SIGN}2,00"),
        ("external_user_id", "12345678901.0"),
        ("last_active", "13/12/2026 15:00"),
        ("last_active", "Dec 13, 2026 3:00 PM"),
    ],
)
def test_a_cell_that_was_only_respelled_means_the_same(column, cell):
    assert facts(ROW | {column: cell}) == facts(ROW)


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("id", "Total"),
        ("identifier", "1.41556E+10"),
        ("external_user_id", "1,23457E+10"),
        ("device_type", "#N/A"),
        ("last_active", "01/12/2026"),
    ],
)
def test_a_cell_that_lost_its_meaning_is_reported(column, cell):
    with pytest.raises(ValueError, match=f"^{column}: "):
        facts(ROW | {column: cell})

import pytest

from gateway.providers.facts import UNDATED, Subscription, UserSeen
from gateway.providers.onesignal.export import facts_from_row, is_export

ID = "0a1b2c3d-0000-4000-8000-000000000001"
ROW = {"id": ID.upper(), "identifier": "+14155550123", "device_type": "14", "invalid_identifier": "f"}


def subscription(**changes):
    (fact,) = facts_from_row(ROW | changes, "US")
    return fact.subscriptions[0]


def test_an_export_is_known_by_its_columns():
    assert is_export(ROW)
    assert not is_export(["id", "phone", "opted_out"])


@pytest.mark.parametrize("last_active", ["1700000000", "2023-11-14 22:13:20", "2023-11-14 22:13:20 UTC"])
def test_a_row_is_one_subscription_of_one_user(last_active):
    own = Subscription(
        f"subscription:{ID}", "+14155550123", "sms", "subscribed", None, 1_700_000_000_000, UNDATED
    )
    row = ROW | {"external_user_id": "ann", "last_active": last_active}
    assert facts_from_row(row, "US") == [UserSeen({"external_id": "ann"}, (own,))]


@pytest.mark.parametrize(
    ("device_type", "identifier", "kind", "address"),
    [
        ("0", "AbC", "mobile_push", "token:AbC"),
        ("17", "", "web_push", ""),
        ("11", "Ann@Example.com", "email", "ann@example.com"),
        ("14", "14155550123", "sms", "+14155550123"),
        ("SMS", "442079460958", "sms", "+442079460958"),
    ],
)
def test_each_type_has_its_kind_of_address(device_type, identifier, kind, address):
    found = subscription(device_type=device_type, identifier=identifier)
    assert (found.kind, found.address) == (kind, address)


@pytest.mark.parametrize(
    ("standing", "codes"),
    [
        ("subscribed", [1, 7, 31]),
        ("never_subscribed", [0, -18, -19, -99]),
        ("unsubscribed", [-2, -10, -20, -21, -22, -31, -77]),
        ("error", [-3, -4, -5, -6, -7, -8, -9, -11, -12, -13, -14, -15, -16, -17, -23, -24]),
        ("awaiting_opt_in", [-98]),
    ],
)
def test_every_notification_types_code_has_a_standing(standing, codes):
    assert {subscription(notification_types=str(code)).standing for code in codes} == {standing}


@pytest.mark.parametrize("spelling", ["t", "TRUE", "1"])
def test_an_invalid_identifier_is_unsubscribed_whatever_its_code(spelling):
    assert subscription(invalid_identifier=spelling, notification_types="1").standing == "unsubscribed"


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("identifier", "1.41556E+10"),
        ("identifier", "1,41556e+10"),
        ("identifier", "555"),
        ("external_user_id", "1.23457E+15"),
        ("id", " "),
        ("invalid_identifier", "maybe"),
        ("notification_types", "on"),
    ],
)
def test_a_ruined_cell_is_reported_by_its_column(column, value):
    with pytest.raises(ValueError, match=f"^{column} "):
        subscription(**{column: value})


@pytest.mark.parametrize(
    ("digits", "number"),
    [("6591234567", "+6591234567"), ("45 20 12 34 56", "+4520123456"), ("4155550123", "+14155550123")],
)
def test_digits_without_a_plus_are_read_in_the_one_way_that_is_valid(digits, number):
    assert subscription(identifier=digits).address == number


def test_digits_that_are_valid_in_two_ways_are_a_bad_row():
    with pytest.raises(ValueError, match="identifier has no plus sign"):
        subscription(identifier="6592345678")

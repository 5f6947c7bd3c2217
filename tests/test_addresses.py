import phonenumbers
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.addresses import country_of, mask, normalise, other_form, phone_number, usual_form


@pytest.mark.parametrize(
    "spelling",
    [
        "+14155550123",
        "+1 (415) 555-0123",
        "14155550123",
        "415.555.0123",
        " 415 555 0123\n",
        "011 1 415 555 0123",
        "tel:+1-415-555-0123",
        "TEL:4155550123",
        "\u202a+1\u00a0415\u2011555\u20110123\u202c",  # copied from an address book
        "\u200e+1 415 555 0123",
        "\uff0b\uff11 415 555 0123",
    ],
)
def test_a_phone_number_has_one_spelling(spelling):
    assert normalise(spelling, "US") == "+14155550123"


@pytest.mark.parametrize(
    ("spelling", "region"),
    [
        ("020 7946 0958", "GB"),
        ("+44 (0)20 7946 0958", "US"),
        ("442079460958", "US"),
        ("00442079460958", "DE"),
    ],
)
def test_a_number_without_a_plus_is_read_in_the_region(spelling, region):
    assert normalise(spelling, region) == "+442079460958"


@pytest.mark.parametrize("digits", ["6591234567", "4721234567", "5555550100"])
def test_punctuation_does_not_move_a_number_to_another_country(digits):
    assert (
        normalise(f"{digits[:3]}-{digits[3:6]}-{digits[6:]}", "US")
        == normalise(digits, "US")
        == f"+1{digits}"
    )


def test_an_email_ignores_case_and_nothing_else():
    assert normalise(" MAILTO:Ann.Lee+x@Example.COM", "US") == "ann.lee+x@example.com"


@pytest.mark.parametrize("text", ["", "12345", "555-0123", "1.41556E+10", "1-800-FLOWERS", "9" * 300])
def test_what_is_no_whole_number_is_not_made_into_one(text):
    assert phone_number(text, "US") is None


@given(st.text("+0123456789 ()-.@aB", max_size=16))
def test_normalising_twice_changes_nothing(text):
    once = normalise(text, "US")
    assert normalise(once, "US") == once


@pytest.mark.parametrize(
    ("address", "masked"),
    [
        ("+14155550123", "+1…0123"),
        ("ann@example.com", "a…@example.com"),
        ("external_id:alice", "external_id:al…"),
        ("external_id:user-10001", "external_id:user…01"),
        ("external_id:customer-0000012345", "external_id:cust…2345"),
        ("12345", "…"),
    ],
)
def test_a_masked_address_cannot_be_reached(address, masked):
    assert mask(address) == masked


@pytest.mark.parametrize(
    ("other", "usual"),
    [
        ("+5215555550142", "+525555550142"),
        ("+541123456789", "+5491123456789"),
        ("+553196883193", "+5531996883193"),
        ("+22508123456", "+2250708123456"),
        ("+22545123456", "+2250545123456"),
        ("+22997123456", "+2290197123456"),
        ("+23799123456", "+237699123456"),
    ],
)
def test_a_phone_that_whatsapp_knows_by_another_number_has_one_usual_form(other, usual):
    assert (usual_form(other), usual_form(usual), other_form(usual)) == (usual, usual, other)
    assert normalise(other[1:], "US") == other
    assert phonenumbers.is_valid_number(phonenumbers.parse(usual))


@pytest.mark.parametrize("number", ["+553132345678", "+5531932345678", "+2250507123456", "+14155550123"])
def test_a_landline_or_a_new_range_has_no_other_form(number):
    assert usual_form(number) == other_form(number) == number


def test_a_number_at_home_is_not_taken_for_an_old_foreign_one():
    assert normalise("22997123456", "BR") == "+5522997123456"


@pytest.mark.parametrize(
    ("written", "country"),
    [
        ("(415) 555-0123", "US"),
        ("+1 876 555 0123", "JM"),
        ("+1 416 555 0123", "CA"),
        ("+1 787 555 0123", "PR"),
        ("011 44 7400 123456", "GB"),
        ("+44 7797 712345", "JE"),
        ("+7 771 000 9998", "KZ"),
        ("5215512345678", "MX"),  # as WhatsApp writes it
        ("+55 11 8765 4321", "BR"),
        # Not valid, by the library.
        ("+1 415 155 0123", "US"),
        ("+1 416 155 0123", "CA"),
        ("+1 876 155 0123", "JM"),
        ("+44 7700 900123", "GB"),
        ("+234 803", "NG"),
        # In no country, or nobody can tell which.
        ("+1 999 555 0123", "ZZ"),
        ("+881 6123 45678", "ZZ"),
        ("+800 1234 5678", "ZZ"),
        ("+999 1234 5678", "ZZ"),
        ("23400000000000", "ZZ"),
        ("+", "ZZ"),
        # No phone numbers.
        ("22395", ""),
        ("+44@example.com", ""),
        ("external_id:+14155550123", ""),
        ("-1001234567890", ""),
        ("", ""),
    ],
)
def test_the_country_of_an_address(written, country):
    assert country_of(normalise(written, "US")) == country

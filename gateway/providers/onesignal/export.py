"""A row of OneSignal's CSV export of subscriptions. Column names are lower-case, with underscores."""

import re
from collections.abc import Callable, Collection, Mapping
from datetime import datetime

from gateway.addresses import phone_number
from gateway.clock import SECOND, from_datetime
from gateway.providers.facts import UNDATED, Fact, Kind, Subscription, UserSeen
from gateway.providers.onesignal import subscriptions
from gateway.providers.placeholders import is_no_id, is_nothing

# The API's name for each column, then the dashboard's.
_ID = ("id", "subscription_id", "player_id")
_TOKEN = ("identifier", "push_token", "token")
_TYPE = ("device_type", "type", "channel")
_EXTERNAL_ID = ("external_user_id", "external_id")
_LAST_ACTIVE = ("last_active", "last_session")
_SWITCHES = {"invalid_identifier": False, "enabled": True, "subscribed": True}  # the value while it is on
ROLES = {
    "id": _ID,
    "identifier": (*_TOKEN, "email", "phone_number"),
    "device_type": _TYPE,
    "onesignal_id": ("onesignal_id",),
    "external_id": _EXTERNAL_ID,
    "last_active": _LAST_ACTIVE,
    "subscribed": (*_SWITCHES, "notification_types"),
}
_TELLTALE_COLUMNS = frozenset(
    {"identifier", "device_type", "invalid_identifier", "notification_types", "onesignal_id"}
)

_FLAGS = {
    **dict.fromkeys(("t", "true", "1", "yes", "y"), True),
    **dict.fromkeys(("f", "false", "0", "no", "n"), False),
}
_ROUNDED = re.compile(r"\+?\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_WHOLE = re.compile(r"-?[0-9]{1,9}")
_BARE = re.compile(r"[1-9][\d .-]*", re.ASCII)
_NORTH_AMERICAN = re.compile(r"\+1[2-9]\d{9}", re.ASCII)


def is_export(columns: Collection[str]) -> bool:
    return any(name in columns for name in _ID) and not _TELLTALE_COLUMNS.isdisjoint(columns)


def facts_from_row(row: Mapping[str, str], region: str) -> list[Fact]:
    """Raises ValueError, naming the column and never quoting an address."""
    if not (subscription_id := _cell(row, _ID)[1]):
        raise ValueError(f"{next((name for name in _ID if name in row), _ID[0])} is empty")
    column, token = _cell(row, _TOKEN)
    kind = subscriptions.kind(_cell(row, _TYPE, is_nothing)[1], token)  # iOS is type 0
    if not token and kind in ("email", "sms"):
        column, token = _cell(row, ("email",) if kind == "email" else ("phone_number",))
    code = _code(row)
    subscription = Subscription(
        id=subscriptions.named_by_id(subscription_id),
        address=_address(kind, column, token, region),
        kind=kind,
        standing=subscriptions.standing(_enabled(row), code),
        code=code,
        last_active=_moment(_cell(row, _LAST_ACTIVE, is_nothing)[1]),
        at=UNDATED,
    )
    identity = {"onesignal_id": _cell(row, ("onesignal_id",))[1], "external_id": _cell(row, _EXTERNAL_ID)[1]}
    return [UserSeen(subscriptions.aliases(identity), (subscription,))]


def _cell(
    row: Mapping[str, str], names: tuple[str, ...], is_empty: Callable[[str], bool] = is_no_id
) -> tuple[str, str]:
    """The first of these columns that has a value, and the value."""
    for name in names:
        if name in row and (value := row[name].strip()) and not is_empty(value):
            if "+" in value[1:] and names is not _LAST_ACTIVE and _ROUNDED.fullmatch(value):
                raise ValueError(f"{name} is {value}: a spreadsheet has rounded it, and its digits are lost")
            return name, value
    return "", ""


def _address(kind: Kind | None, column: str, token: str, region: str) -> str:
    if token and kind == "sms":
        if _NORTH_AMERICAN.fullmatch(token):
            return token
        is_bare = _BARE.fullmatch(token)
        if number := _without_plus(column, token, region) if is_bare else phone_number(token, region):
            return number
        raise ValueError(f"{column} is not a phone number")
    if token and kind == "email" and "@" not in token:
        raise ValueError(f"{column} is not an email address")
    return subscriptions.address(kind, token, region)


def _without_plus(column: str, digits: str, region: str) -> str | None:
    """OneSignal writes E.164, so these have lost their plus sign, unless somebody has typed a local number."""
    valid = {_valid_number(f"+{digits}", region), _valid_number(digits, region)} - {None}
    if len(valid) > 1:
        raise ValueError(
            f"{column} has no plus sign, and is a valid number both with one and as a local number in {region}; "
            "write it with + and its country code"
        )
    return valid.pop() if valid else phone_number(f"+{digits}", region) or phone_number(digits, region)


def _valid_number(text: str, region: str) -> str | None:
    import phonenumbers  # slow to load

    try:
        number = phonenumbers.parse(text, region)
    except phonenumbers.NumberParseException:
        return None
    is_valid = phonenumbers.is_valid_number(number)
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164) if is_valid else None


def _enabled(row: Mapping[str, str]) -> bool | None:
    said = []
    for column, when_on in _SWITCHES.items():
        if value := (row.get(column) or "").strip().lower():
            if value not in _FLAGS:
                raise ValueError(f"{column} must be true or false")
            said.append(_FLAGS[value] is when_on)
    return all(said) if said else None


def _code(row: Mapping[str, str]) -> int | None:
    value = (row.get("notification_types") or "").strip()
    if value and not _WHOLE.fullmatch(value):
        raise ValueError("notification_types must be a whole number")
    return int(value) if value else None


def _moment(value: str) -> int:
    """It only orders evictions, so a date that a spreadsheet has rewritten is no reason to lose the row."""
    try:
        if value.isdigit():
            return int(value[:10]) * SECOND
        return from_datetime(datetime.fromisoformat(value.removesuffix(" UTC"))) if value else 0
    except (ValueError, OverflowError):
        return 0

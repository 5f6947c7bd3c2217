"""OneSignal's words for a subscription's type and status, and for a user's identity."""

from collections.abc import Mapping

from gateway.addresses import normalise
from gateway.providers.facts import Aliases, Kind, Standing
from gateway.providers.onesignal.targeting import addresses, canonical_id

_DEVICE_TYPES: dict[str, Kind] = {
    **dict.fromkeys(("0", "1", "2", "3", "6", "9", "13"), "mobile_push"),
    **dict.fromkeys(("4", "5", "7", "8", "17"), "web_push"),
    "11": "email",
    "14": "sms",
}
_BROWSERS = ("chrome", "firefox", "safari", "edge", "web")
_STANDINGS: dict[int, Standing] = {
    **dict.fromkeys((0, -18, -19, -99), "never_subscribed"),
    **dict.fromkeys((-2, -10, -20, -21, -22, -31), "unsubscribed"),
    **dict.fromkeys((*range(-9, -2), *range(-17, -10), -23, -24), "error"),
    -98: "awaiting_opt_in",
}


def kind(stated: str, token: str = "") -> Kind | None:
    """From a `type` (iOSPush), a `device_type` (0) or a platform's name; failing those, from the token."""
    if stated in _DEVICE_TYPES:
        return _DEVICE_TYPES[stated]
    match stated.lower():
        case "email":
            return "email"
        case "sms" | "rcs":
            return "sms"
        case name if name and not name.isdigit():
            return "web_push" if any(browser in name for browser in _BROWSERS) else "mobile_push"
    return "email" if "@" in token else "sms" if token.startswith("+") else None


def named_by_id(subscription_id: str) -> str:
    """The address under which a send that gives this id is counted."""
    return addresses("subscription", [subscription_id])[0]


def address(of: Kind | None, token: str, region: str) -> str:
    if not token:
        return ""
    return normalise(token, region) if of in ("email", "sms") else f"token:{token}"


def standing(enabled: bool | None, code: int | None) -> Standing | None:
    """Where the two disagree, the subscription is off. So it is for a negative code that is not documented."""
    if code is not None and code <= 0:
        return _STANDINGS.get(code, "unsubscribed")
    if enabled is False:
        return "unsubscribed"
    return "subscribed" if enabled or code else None


def aliases(identity: Mapping[str, object]) -> Aliases:
    """OneSignal's own id first: it is the one alias that never passes to another user."""
    given = {label: value for label, value in identity.items() if label and value and isinstance(value, str)}
    own = given.pop("onesignal_id", "")
    return {"onesignal_id": canonical_id(own)} | given if own else given

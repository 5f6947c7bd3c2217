"""Writes to a user or a subscription: whom they are about, and whether they can be repeated."""

from collections.abc import Mapping
from typing import Any

from gateway.addresses import normalise
from gateway.clock import DAY
from gateway.providers.bodies import flag, lenient_text, mapping, text
from gateway.providers.call import Call
from gateway.providers.onesignal.subscriptions import named_by_id
from gateway.providers.onesignal.targeting import addresses
from gateway.providers.routes import Parameters
from gateway.wire import Request, Unreadable

MAX_PROPERTIES = 100


def read(request: Request, path: Parameters, body: dict[str, Any], app: str, region: str) -> Call:
    properties = mapping(body.get("properties") or None, "properties")  # PHP writes an empty object as []
    tags = properties.get("tags") or body.get("tags")
    updates = len(properties.keys() - {"tags"}) + (len(tags) if isinstance(tags, dict) else 0)
    if updates > MAX_PROPERTIES:
        raise Unreadable(f"the request updates {updates} properties; at most {MAX_PROPERTIES} are allowed")

    subscriptions = _subscriptions(path, body)
    user = _user(path, body)
    subject = user or _subscription(path, subscriptions[0], region)
    repeatable = request.method != "POST" and not body.get("deltas")
    return Call(
        request=request,
        operation="user",
        body=body,
        account=app,
        recipients=[subject] if subject else (),
        users=[user] if user else (),
        needs_consent=_sms_enabled(path, subscriptions, region),
        subscribes=_sms_given(subscriptions, region),
        dedupes_for=DAY if repeatable else 0,
        # A 429 here is nearly always the limit of one user, which must not hold back the others.
        buckets=(f"{app}/users/{subject}",),
    )


def _user(path: Parameters, body: Mapping[str, Any]) -> str:
    if "alias" in path:
        return addresses(path.get("label", "external_id"), [path["alias"]])[0]
    if "subscription" in path or "token" in path:
        return ""
    identity = mapping(body.get("identity") or None, "identity")
    for label in ("external_id", "onesignal_id", *sorted(identity)):
        if label and (alias := lenient_text(identity, label)):
            return addresses(text(label, "identity"), [alias])[0]
    return ""


def _subscriptions(path: Parameters, body: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The subscriptions a write describes, with the type that its path gives them."""
    device = {"token": body.get("identifier"), "notification_types": body.get("notification_types")}
    listed = body.get("subscriptions") or [body.get("subscription") or device]
    if not isinstance(listed, list):
        raise Unreadable("subscriptions must be a list")
    in_path = {"type": path["type"]} if "type" in path else {}
    return [mapping(each, "each subscription") | in_path for each in listed]


def _subscription(path: Parameters, described: Mapping[str, Any], region: str) -> str:
    if "subscription" in path:
        return named_by_id(path["subscription"])
    return _token(path if "token" in path else described, region)


def _token(subscription: Mapping[str, Any], region: str) -> str:
    if not (token := text(subscription.get("token"), "token")):
        return ""
    is_contact = _type(subscription) in ("sms", "email") or token.startswith("+") or "@" in token
    return normalise(token, region) if is_contact else f"token:{token}"


def _type(subscription: Mapping[str, Any]) -> str:
    return text(subscription.get("type"), "type").lower()


def _sms_given(subscriptions: list[dict[str, Any]], region: str) -> list[str]:
    """Numbers given with no status. A new subscription starts out subscribed, and one that moves stays so."""
    unstated = [
        each for each in subscriptions if each.get("enabled") is each.get("notification_types") is None
    ]
    return [token for each in unstated if (token := _token(each, region)).startswith("+")]


def _sms_enabled(path: Parameters, subscriptions: list[dict[str, Any]], region: str) -> list[str]:
    """The subscriptions that this write switches on, unless they are plainly not SMS."""
    enabled = []
    for each in subscriptions:
        code = each.get("notification_types")
        is_positive = code is not None and not str(code).strip().startswith(("-", "0"))
        names = [_subscription(path, each, region), _token(each, region)]
        is_sms = _type(each) in ("sms", "") and not any("@" in name for name in names)
        if is_sms and (flag(each.get("enabled")) or is_positive):
            enabled += names
    return list(dict.fromkeys(filter(None, enabled)))

"""What a successful call about a user or a subscription shows. Nothing here may fail: the call has been made."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from gateway.addresses import is_account_id
from gateway.clock import NEVER, SECOND
from gateway.providers.bodies import flag, lenient_text
from gateway.providers.call import Call
from gateway.providers.facts import (
    AliasDeleted,
    Aliases,
    Fact,
    Subscription,
    SubscriptionDeleted,
    UserDeleted,
    UserSeen,
)
from gateway.providers.onesignal import subscriptions
from gateway.providers.onesignal.targeting import addresses
from gateway.providers.routes import Parameters

Json = Mapping[str, Any]


def learn(call: Call, path: Parameters, answer: object, region: str) -> list[Fact]:
    method, body, answer = call.request.method.upper(), _object(call.body), _object(answer)
    in_path = {path.get("label", "external_id"): path["alias"]} if "alias" in path else {}
    if method == "DELETE":
        return [_deletion(path)]

    identity = {**_object(body.get("identity")), **_object(answer.get("identity"))}
    if external_id := lenient_text(body, "external_user_id") or lenient_text(answer, "external_user_id"):
        identity["external_id"] = external_id
    aliases = subscriptions.aliases(in_path | identity)
    described = [_subscription(each, region) for each in _described(path, body, answer, region)]
    seen = tuple(each for each in described if each.names)
    if not (seen or identity):
        return []
    is_complete = method == "GET" and isinstance(answer.get("subscriptions"), list)
    facts = [*_renamed(in_path, aliases), UserSeen(aliases, seen, is_complete)]
    return [fact for fact in facts if fact.aliases or fact.subscriptions]


def unsubscribed(call: Call) -> list[Fact]:
    """An unsubscribe's token is opaque. Whose it was is known only if the email went to one address."""
    if len(call.recipients) != 1:
        return []
    (name,) = call.recipients
    ended = Subscription(kind="email", standing="unsubscribed")
    if name.startswith("subscription:"):
        return [UserSeen(subscriptions=(replace(ended, id=name),))]
    is_email = "@" in name and not is_account_id(name)
    return [UserSeen(subscriptions=(replace(ended, address=name),))] if is_email else []


def _deletion(path: Parameters) -> Fact:
    if "subscription" in path:
        return SubscriptionDeleted(subscriptions.named_by_id(path["subscription"]))
    (alias,) = addresses(path["label"], [path["alias"]])
    return AliasDeleted(alias, path["removed"]) if "removed" in path else UserDeleted(alias)


def _renamed(in_path: Mapping[str, str], aliases: Aliases) -> list[UserSeen]:
    """A call that replaces the alias it finds the user by shows whose the old one was."""
    if "onesignal_id" not in aliases or in_path.items() <= aliases.items():
        return []
    return [UserSeen(subscriptions.aliases({**in_path, "onesignal_id": aliases["onesignal_id"]}))]


def _described(path: Parameters, body: Json, answer: Json, region: str) -> list[Json]:
    """The subscriptions in the request and in the answer, which has the last word."""
    asked, told = _listed(body), _listed(answer)
    if "subscription" in path or "token" in path:
        return [_updated(path, asked[0] if asked else {}, told[0] if told else {}, region)]
    if "device_type" in body:
        return [{**body, "id": answer.get("id")}]
    by_token = {lenient_text(each, "token").lower(): each for each in asked}
    answered: list[Json] = [
        {**by_token.pop(lenient_text(each, "token").lower(), {}), **each} for each in told
    ]
    return [*by_token.values(), *answered]


def _updated(path: Parameters, asked: Json, told: Json, region: str) -> Json:
    """The subscription that the path names. If the write moves it, the answer's status is the old address's."""
    token = lenient_text(asked, "token") or lenient_text(asked, "identifier")
    if token and _subscription(told, region).standing == "subscribed":
        told = {name: value for name, value in told.items() if name not in ("enabled", "notification_types")}
    if "subscription" in path:
        return {**asked, **told, "id": path["subscription"]}
    return {**asked, **told, **path, "token": token or path["token"]}


def _listed(document: Json) -> list[Json]:
    if not document.keys().isdisjoint(("device_type", "identifier", "notification_types")):
        return [document]  # the device API that came before users
    listed = document.get("subscriptions") or [document.get("subscription")]
    return [each for each in listed if isinstance(each, dict)] if isinstance(listed, list) else []


def _subscription(fields: Json, region: str) -> Subscription:
    token = lenient_text(fields, "token") or lenient_text(fields, "identifier")
    device_type = _whole(fields.get("device_type"))
    kind = subscriptions.kind(
        lenient_text(fields, "type") if device_type is None else str(device_type), token
    )
    enabled = None if fields.get("enabled") is None else flag(fields["enabled"])
    code = _whole(fields.get("notification_types"))
    last_active = (_whole(fields.get("last_active")) or 0) * SECOND
    subscription_id = lenient_text(fields, "id")
    return Subscription(
        id=subscriptions.named_by_id(subscription_id) if subscription_id else "",
        address=subscriptions.address(kind, token, region),
        kind=kind,
        standing=subscriptions.standing(False if flag(fields.get("invalid_identifier")) else enabled, code),
        code=code,
        last_active=last_active if 0 < last_active < NEVER else 0,
    )


def _whole(value: object) -> int | None:
    return value if type(value) is int and abs(value) < 2**40 else None


def _object(value: object) -> Json:
    return value if isinstance(value, dict) else {}

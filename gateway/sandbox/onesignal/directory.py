"""One app's users and their subscriptions."""

from collections import Counter
from dataclasses import dataclass, field
from uuid import uuid4

from gateway.sandbox.wire import Json, Refusal, text

MAX_SUBSCRIPTIONS = 20
KEPT_PER_CHANNEL = 3  # eviction leaves a user this many email and SMS subscriptions
DISABLED_BY_API = -31


@dataclass(eq=False)
class User:
    identity: dict[str, str]
    properties: Json = field(default_factory=dict)
    subscriptions: list["Subscription"] = field(default_factory=list)

    @property
    def id(self) -> str:
        return self.identity["onesignal_id"]

    def view(self) -> Json:
        subscriptions = [subscription.fields for subscription in self.subscriptions]
        return {"identity": self.identity, "properties": self.properties, "subscriptions": subscriptions}


@dataclass(eq=False)
class Subscription:
    id: str
    channel: str
    owner: User
    fields: Json

    @property
    def subscribed(self) -> bool:
        return bool(self.fields["enabled"])


def channel_of(kind: str) -> str:
    return {"email": "email", "sms": "sms"}.get(kind.lower(), "push")


def check_subscription(fields: Json, *, new: bool) -> Json:
    text(fields, "type", required=new)
    text(fields, "token")
    for name in ("notification_types", "last_active"):
        if not isinstance(fields.get(name, 0), int):
            raise Refusal(400, f"{name} must be a whole number")
    return fields


class Directory:
    def __init__(self) -> None:
        self.subscriptions: dict[str, Subscription] = {}
        self.subscribed = 0
        self._users: dict[tuple[str, str], User] = {}
        self._tokens: dict[tuple[str, str], Subscription] = {}

    def user(self, label: str, alias: str) -> User | None:
        return self._users.get((label, alias))

    def by_token(self, channel: str, token: str) -> Subscription | None:
        return self._tokens.get((channel, token.lower()))

    def add_user(self) -> User:
        user = User({})
        self.name(user, {"onesignal_id": str(uuid4())})
        return user

    def name(self, user: User, aliases: dict[str, str]) -> None:
        if any(self._users.get(alias, user) is not user for alias in aliases.items()):
            raise Refusal(409, "An alias is claimed by another user")
        for label, alias in aliases.items():
            self.unname(user, label)
            user.identity[label] = alias
            self._users[label, alias] = user

    def unname(self, user: User, label: str) -> None:
        if label in user.identity:
            del self._users[label, user.identity.pop(label)]

    def remove_user(self, user: User) -> None:
        for subscription in list(user.subscriptions):
            self.remove(subscription)
        for label in list(user.identity):
            self.unname(user, label)

    def subscribe(self, user: User, fields: Json, now: float) -> Subscription:
        """Tokens are unique in an app, so a known one moves to this user."""
        channel = channel_of(fields["type"])
        subscription = self.by_token(channel, text(fields, "token"))
        if subscription is None:
            id = str(uuid4())
            defaults = {"id": id, "enabled": True, "notification_types": 1, "last_active": int(now)}
            subscription = self.subscriptions[id] = Subscription(id, channel, user, defaults)
            user.subscriptions.append(subscription)
            self.subscribed += 1
        self.update(subscription, fields)
        self.transfer(subscription, user)
        return subscription

    def update(self, subscription: Subscription, changes: Json) -> None:
        self._unindex(subscription)
        fields = subscription.fields
        fields.update(changes, id=subscription.id)
        if "notification_types" in changes:
            fields["enabled"] = changes["notification_types"] > 0 and changes.get("enabled") is not False
        elif "enabled" in changes:
            fields["notification_types"] = 1 if changes["enabled"] else DISABLED_BY_API
        if token := text(fields, "token"):
            self._tokens[subscription.channel, token.lower()] = subscription
        self.subscribed += subscription.subscribed

    def transfer(self, subscription: Subscription, user: User) -> None:
        subscription.owner.subscriptions.remove(subscription)
        subscription.owner = user
        user.subscriptions.append(subscription)
        if len(user.subscriptions) > MAX_SUBSCRIPTIONS:
            held = Counter(other.channel for other in user.subscriptions)
            spare = [
                other
                for other in user.subscriptions[:-1]
                if other.channel == "push" or held[other.channel] > KEPT_PER_CHANNEL
            ]
            self.transfer(min(spare, key=lambda other: other.fields["last_active"]), self.add_user())

    def remove(self, subscription: Subscription) -> None:
        self._unindex(subscription)
        subscription.owner.subscriptions.remove(subscription)
        del self.subscriptions[subscription.id]

    def _unindex(self, subscription: Subscription) -> None:
        self._tokens.pop((subscription.channel, text(subscription.fields, "token").lower()), None)
        self.subscribed -= subscription.subscribed

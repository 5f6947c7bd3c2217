"""A provider's user as the store keeps it: one sealed record, which each of its addresses points to."""

from collections import Counter

from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.people import contacts
from gateway.providers.facts import UNDATED, Subscription
from gateway.store.base import Transaction
from gateway.store.vault import Vault

MOST_SUBSCRIPTIONS = 20
KEPT_PER_KIND = 3  # eviction leaves a user this many email and this many SMS subscriptions

_PUSH = ("web_push", "mobile_push")


class User(Struct, array_like=True):
    id: str  # the gateway's own, since any alias can pass to another user
    aliases: dict[str, str] = {}
    subscriptions: list[Subscription] = []

    @property
    def alias_names(self) -> list[str]:
        return [f"{label}:{value}" for label, value in self.aliases.items()]

    @property
    def names(self) -> list[str]:
        names = self.alias_names
        for each in self.subscriptions:
            names += each.names
        return names

    @property
    def is_anonymous(self) -> bool:
        """Known by the provider's own id at most."""
        return len(self.aliases) < 2 and "external_id" not in self.aliases

    def find(self, name: str) -> Subscription | None:
        for each in self.subscriptions:
            if name in (each.id, each.address):
                return each
        return None

    def copy(self) -> "User":
        return User(self.id, self.aliases.copy(), self.subscriptions.copy())

    def devices(self) -> dict[str, int]:
        """What a send to an alias reaches on each channel. An email can be sent to the unsubscribed too."""
        counts: dict[str, int] = {}
        for each in self.subscriptions:
            if each.kind and (each.kind == "email" or each.standing in ("subscribed", None)):
                channel = "push" if each.kind in _PUSH else each.kind
                counts[channel] = counts.get(channel, 0) + 1
        return counts

    def least_active(self) -> Subscription:
        """The subscription that makes way for the newest."""
        held = Counter(each.kind for each in self.subscriptions)
        spare = [
            each
            for each in self.subscriptions[:-1]
            if each.kind not in ("email", "sms") or held[each.kind] > KEPT_PER_KIND
        ]
        return min(spare, key=lambda each: each.last_active)


_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(User).decode


def load(tx: Transaction, vault: Vault, user_id: str) -> User | None:
    sealed = tx.get(keys.user(user_id))
    return _decode(vault.unseal(sealed)) if sealed else None


def owner(tx: Transaction, vault: Vault, scope: str, tag: str) -> User | None:
    """The user whose alias or subscription has this tag."""
    user_id = contacts.load(tx, tag).users.get(scope)
    return load(tx, vault, user_id) if user_id else None


def save(tx: Transaction, vault: Vault, user: User) -> None:
    if user.aliases or user.subscriptions:
        tx.put(keys.user(user.id), vault.seal(_encode(user)), tx.now + contacts.LIFETIME)
    else:
        tx.delete(keys.user(user.id))


def is_push(subscription: Subscription) -> bool:
    return subscription.kind in _PUSH


def updated(old: Subscription, news: Subscription, now: int) -> Subscription:
    """What is known once the news is in. Late news cannot undo a standing, nor an export lift an opt-out."""
    at = now if news.at is None else min(news.at, now)
    is_witnessed_opt_out = old.standing == "unsubscribed" and not is_push(old) and bool(old.at)
    is_current = not is_witnessed_opt_out if at == UNDATED else at >= (old.at or 0)
    status = replace(news, at=at) if news.standing and is_current else old
    return Subscription(
        id=news.id or old.id,
        address=news.address or old.address,
        kind=news.kind or old.kind,
        standing=status.standing,
        code=status.code,
        last_active=news.last_active or old.last_active or now,
        at=status.at,
    )

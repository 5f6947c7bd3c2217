"""A call that would subscribe a phone number again after a STOP needs the person's consent, which is recorded."""

from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import DAY
from gateway.people import contacts, opt_outs, users
from gateway.providers.call import Call
from gateway.providers.facts import Subscription
from gateway.store.base import Transaction
from gateway.store.vault import Vault

POLICY = "consent"
KEPT_FOR = 5 * 365 * DAY
MOST_KEPT = 20  # for one address

REASON = (
    "this call would subscribe a phone number that has opted out; "
    "say how the person consented in a Sendgate-Consent header"
)


class Evidence(Struct, array_like=True):
    at: int
    scope: str
    text: str
    call_id: str


def recorded(tx: Transaction, vault: Vault, tag: str) -> list[Evidence]:
    sealed = tx.get(keys.consents(tag))
    return msgpack.decode(vault.unseal(sealed), type=list[Evidence]) if sealed else []


def keep(tx: Transaction, vault: Vault, tag: str, evidence: Evidence) -> None:
    _save(tx, vault, tag, [*recorded(tx, vault, tag), evidence][-MOST_KEPT:])


def record(
    vault: Vault, scope: str, call: Call, evidence: str, call_id: str, tx: Transaction
) -> set[str] | None:
    """The tags that consent was recorded for, or None if it is needed and was not given."""
    numbers, former = {}, []
    for name in {*call.needs_consent, *call.subscribes}:
        tag = contacts.tag_of(vault, scope, name)
        user = users.owner(tx, vault, scope, tag)
        known = user.find(name) if user else None
        if known and not _is_switched_on(known, name, call):
            continue
        numbers[tag] = contacts.tag_of(vault, scope, known.address) if known and known.address else tag
        former += contacts.former_tags(vault, known.address if known and known.address else name)
    if not evidence:
        known_of = contacts.load_many(tx, {*numbers, *numbers.values(), *former})
        is_stopped = any(opt_outs.is_closed(contact, scope, "sms", "") for contact in known_of)
        return None if is_stopped else set()
    for tag in (consenting := set(numbers.values())):
        _save(tx, vault, tag, [*recorded(tx, vault, tag), Evidence(tx.now, scope, evidence, call_id)])
    return consenting


def _is_switched_on(known: Subscription, name: str, call: Call) -> bool:
    """Adding a number that the provider has changes nothing. Moving another subscription onto it does."""
    is_taken_over = call.request.method != "POST" and set(known.names).isdisjoint(call.recipients)
    return known.kind in ("sms", None) and (name in call.needs_consent or is_taken_over)


def tidy(vault: Vault, tags: set[str], withdrawn: str, tx: Transaction) -> None:
    for tag in tags:
        given = [each for each in recorded(tx, vault, tag) if each.call_id != withdrawn]
        _save(tx, vault, tag, given[-MOST_KEPT:])


def _save(tx: Transaction, vault: Vault, tag: str, given: list[Evidence]) -> None:
    if given:
        tx.put(keys.consents(tag), vault.seal(msgpack.encode(given)), given[-1].at + KEPT_FOR)
    else:
        tx.delete(keys.consents(tag))

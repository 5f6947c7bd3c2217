"""A call that would subscribe a phone number again after a STOP needs the person's consent, which is recorded."""

from functools import partial

from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import DAY
from gateway.delivery import answers, contacts, users
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.ports import Result
from gateway.store.base import Transaction
from gateway.store.vault import Vault

POLICY = "consent"
KEPT_FOR = 5 * 365 * DAY
MOST_KEPT = 20  # for one address

_REASON = (
    "this call would subscribe a phone number that has opted out; "
    "say how the person consented in a Sendgate-Consent header"
)


class Evidence(Struct, array_like=True):
    at: int
    scope: str
    text: str


async def check(ctx: Context, job: Job) -> Result | None:
    """A refusal, or None. Consent is recorded before the call goes, so that none is ever acted on and lost."""
    if await ctx.store.transact(partial(_is_allowed, ctx.vault, job)):
        return None
    ctx.observer.decided(POLICY, "rejected")
    return answers.refusal(job.route.adapter, 403, _REASON, policy=POLICY)


def recorded(tx: Transaction, vault: Vault, tag: str) -> list[Evidence]:
    sealed = tx.get(keys.consents(tag))
    return msgpack.decode(vault.unseal(sealed), type=list[Evidence]) if sealed else []


def _is_allowed(vault: Vault, job: Job, tx: Transaction) -> bool:
    call, scope, numbers = job.call, job.scope, {}
    for name in {*call.needs_consent, *call.subscribes}:
        tag = contacts.tag_of(vault, scope, name)
        user = users.owner(tx, vault, scope, tag)
        known = user.find(name) if user else None
        if known and (known.kind not in ("sms", None) or name not in call.needs_consent):
            continue
        numbers[tag] = contacts.tag_of(vault, scope, known.address) if known and known.address else tag
    if not job.consent:
        return not any(scope in contacts.load(tx, tag).opted_out for tag in {*numbers, *numbers.values()})
    for tag in set(numbers.values()):
        given = [*recorded(tx, vault, tag), Evidence(tx.now, scope, job.consent)][-MOST_KEPT:]
        tx.put(keys.consents(tag), vault.seal(msgpack.encode(given)), tx.now + KEPT_FOR)
    return True

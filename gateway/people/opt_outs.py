"""What an opt-out covers, and what lifts it. A contact has a list of choices in each account, oldest first.

Opt-out               Covers, on every line
said by text          texts and WhatsApp
on another channel    that channel
on none               every channel
an unsubscribe        the same, but not a send that `reaches_opted_out`

Later opt-in          Reopens, on its own channel
to the same line      every line
to another line       that line
to the account        every line
a new subscription    the same, but never after a STOP
"""

from collections.abc import Iterable, Sequence
from operator import attrgetter

from msgspec.structs import replace

from gateway.addresses import RENUMBERED, is_one_channel
from gateway.people import confirmations, contacts, groups
from gateway.policy.subject import STRANGER, Choice, Contact, Subject, Target
from gateway.providers.call import Call
from gateway.store.base import Transaction
from gateway.store.vault import Vault

EVERYWHERE = "*"  # a scope: every account, present and future

_KNOWN_ELSEWHERE = (groups.PREFIX, *RENUMBERED)  # addresses whose opt-outs may be in another record
_by_time = attrgetter("at")


def refusing(
    tx: Transaction, vault: Vault, scope: str, call: Call, subject: Subject, message_id: str, confirms: bool
) -> list[Target]:
    """The recipients to whom this send must not go."""
    targets = [
        target
        for target in subject.targets
        if target.contact is not STRANGER or call.known_as or target.address.startswith(_KNOWN_ELSEWHERE)
    ]
    if not targets:
        return targets
    # Where only the provider knows, marketing stays unsent and the rest is left to the provider.
    is_essential = not subject.is_marketing if call.reaches_opted_out is None else call.reaches_opted_out
    channel, line = call.channel, subject.fields["line"]
    user = [contacts.load(tx, contacts.tag_of(vault, scope, call.known_as))] if call.known_as else []

    def refuses(target: Target) -> bool:
        if not is_essential and target.contact.unreachable.get(scope, 0) > tx.now:
            return True
        own = _whole(tx, vault, target.address, target.contact)
        members = groups.members(tx, target.tag) if target.address.startswith(groups.PREFIX) else ()
        return any(is_closed(each, scope, channel, line, is_essential) for each in (own, *user, *members))

    refused = list(filter(refuses, targets))
    if refused and confirms and confirmations.admits(tx, scope, subject, message_id):
        return []
    return refused


def use_confirmation(tx: Transaction, scope: str, subject: Subject, message_id: str) -> None:
    """The message has been admitted."""
    if len(subject.targets) == 1 and subject.targets[0].contact.opted_out:
        confirmations.use(tx, scope, subject, message_id)


def is_closed(contact: Contact, scope: str, channel: str, line: str, is_essential: bool = False) -> bool:
    if not contact.opted_out:
        return False
    made = sorted([*choices(contact, EVERYWHERE), *choices(contact, scope)], key=_by_time)
    return any(
        _covers(choice, channel)
        and not (is_essential and choice.is_unsubscribe)
        and not any(_ends(later, choice) or _reopens(later, choice, channel, line) for later in made[n + 1 :])
        for n, choice in enumerate(made)
        if choice.opted_out
    )


def choices(contact: Contact, scope: str) -> Sequence[Choice]:
    """A time with no choice beside it stands for the widest there is."""
    if scope in contact.choices:
        return contact.choices[scope]
    if scope in contact.opted_out:
        return [Choice(True, contact.opted_out[scope], is_unsubscribe=True)]
    return [Choice(False, contact.opted_in[scope])] if scope in contact.opted_in else []


def exceptions(contact: Contact, scope: str, opt_out: Choice) -> list[tuple[str, Choice]]:
    """The opt-ins that have reopened a part of it, each with its scope."""
    scopes = sorted({*contact.opted_in, *contact.choices}) if scope == EVERYWHERE else [scope]
    return [
        (each, choice)
        for each in scopes
        for choice in choices(contact, each)
        if choice.at >= opt_out.at and _may_lift(choice, opt_out) and _covers(opt_out, choice.channel)
    ]


def with_choice(contact: Contact, scope: str, choice: Choice) -> Contact:
    """The result is the same in whatever order choices are heard of."""
    made = sorted([*choices(contact, scope), choice], key=_by_time)
    standing = [
        each
        for n, each in enumerate(made)
        if not any(_repeats(later, each) or _ends(later, each) for later in made[n + 1 :])
    ]
    return _with_choices(contact, scope, standing)


def without_unsubscribes(contact: Contact, scope: str) -> Contact:
    """For a provider that says how things stand now, and not when they changed."""
    if scope not in contact.opted_out:
        return contact
    return _with_choices(
        contact, scope, [each for each in choices(contact, scope) if not each.is_unsubscribe]
    )


def only_opt_outs(contact: Contact) -> Contact:
    """What outlives an erasure."""
    kept = STRANGER
    for scope in contact.opted_out:
        made = [replace(each, reason=b"") for each in choices(contact, scope) if each.opted_out]
        kept = _with_choices(kept, scope, made)
    return kept


def gather(tx: Transaction, vault: Vault, address: str, tag: str) -> None:
    """Move what was recorded under a number's other forms to its one tag, before that is changed."""
    for other in contacts.former_tags(vault, address) if address.startswith(RENUMBERED) else ():
        if (former := contacts.load(tx, other)).opted_out:
            contacts.save(tx, tag, _merged(contacts.load(tx, tag), [former]))
            contacts.save(tx, other, replace(former, opted_out={}, choices={}))


def move(tx: Transaction, old_tag: str, old_scope: str, tag: str, scope: str) -> None:
    """The account is now known by another name, and so may the address be."""
    if made := choices(old := contacts.load(tx, old_tag), old_scope):
        contacts.save(tx, old_tag, _with_choices(old, old_scope, []))
        for choice in made:
            contacts.save(tx, tag, with_choice(contacts.load(tx, tag), scope, choice))


def _whole(tx: Transaction, vault: Vault, address: str, contact: Contact) -> Contact:
    if not address.startswith(RENUMBERED):
        return contact
    # A call that has both forms of a number gives each a tag of its own.
    tags = [contacts.tag_of(vault, "", address), *contacts.former_tags(vault, address)]
    return _merged(STRANGER, [contacts.load(tx, tag) for tag in reversed(tags)])


def _merged(contact: Contact, others: Iterable[Contact]) -> Contact:
    for other in others:
        for scope in {*other.opted_out, *other.opted_in, *other.choices}:
            for choice in choices(other, scope):
                contact = with_choice(contact, scope, choice)
    return contact


def _with_choices(contact: Contact, scope: str, made: Sequence[Choice]) -> Contact:
    """`opted_out` sums the choices up, so a gateway that knows nothing of them still refuses."""
    times = {choice.opted_out: choice.at for choice in made}
    opted_out, opted_in = dict(contact.opted_out), dict(contact.opted_in)
    opted_out.pop(scope, None)
    opted_in.pop(scope, None)
    if times:
        (opted_out if True in times else opted_in)[scope] = times[True in times]
    others = {name: each for name, each in contact.choices.items() if name != scope}
    summary = replace(contact, opted_out=opted_out, opted_in=opted_in, choices=others)
    return summary if choices(summary, scope) == made else replace(summary, choices=others | {scope: [*made]})


def _covers(opt_out: Choice, channel: str) -> bool:
    return _is_on(opt_out, channel) or (channel == "whatsapp" and is_one_channel(opt_out.channel, "sms"))


def _is_on(choice: Choice, channel: str) -> bool:
    return not (choice.channel and channel) or is_one_channel(choice.channel, channel)


def _may_lift(later: Choice, earlier: Choice) -> bool:
    return not later.opted_out and (earlier.is_unsubscribe or not later.is_unsubscribe)


def _ends(later: Choice, earlier: Choice) -> bool:
    """Whether nothing is left of an opt-out."""
    return (
        earlier.opted_out
        and _may_lift(later, earlier)
        and (not later.channel or is_one_channel(later.channel, earlier.channel))
        and (not later.lines or not set(later.lines).isdisjoint(earlier.lines))
    )


def _reopens(later: Choice, earlier: Choice, channel: str, line: str) -> bool:
    return _may_lift(later, earlier) and _is_on(later, channel) and (not later.lines or line in later.lines)


def _repeats(later: Choice, earlier: Choice) -> bool:
    """Whether it takes the place of a choice about the same thing. A provider's word never replaces an operator's."""
    return (
        later.opted_out == earlier.opted_out
        and (later.channel, later.lines) == (earlier.channel, earlier.lines)
        and (later.is_unsubscribe == earlier.is_unsubscribe)
        and (bool(later.reason) or not earlier.reason)
    )

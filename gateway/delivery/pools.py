"""Sends that name no line: keeping the pool's choice, or learning the line that the provider chose."""

from msgspec.structs import replace

from gateway.config.model import FailureRate, UpstreamConfig
from gateway.delivery import upstream_state
from gateway.delivery.job import Job
from gateway.journal import charges, failure_rates, ramps, recharges
from gateway.message import machine
from gateway.message.machine import Recharge, SetLine, SetWatches
from gateway.message.record import Message
from gateway.people import contacts
from gateway.policy.checks import Verdict
from gateway.policy.subject import Subject
from gateway.store.base import Transaction


def assign(tx: Transaction, upstream: UpstreamConfig, subject: Subject) -> None:
    """The chosen line becomes the own line of each recipient who has none in the pool."""
    for target in subject.targets:
        if target.contact.lines.get(upstream.name) not in upstream.pool:
            _set_own_line(tx, target.tag, upstream.name, subject.fields["line"])


def free_if_unused(tx: Transaction, message: Message) -> None:
    """A contact who never heard from the line they were given may be given another."""
    line = message.fields.get("line", "")
    for target in contacts.targets(tx, message.recipients, message.tags):
        contact = target.contact
        if contact.lines.get(message.upstream) == line and line not in contact.told | contact.heard:
            _set_own_line(tx, target.tag, message.upstream, "")


def learn(tx: Transaction, job: Job, message: Message, verdict: Verdict, line: str) -> Message:
    """Move a message's charges to the line that the provider turned out to use."""
    name, subject = job.upstream.name, verdict.subject
    applying, _ = job.upstream.rulebook.checks(on_line(subject, line), tx.now)
    watched = [check for check in applying if isinstance(check.policy.rule, FailureRate)]
    message = machine.apply(message, SetWatches(failure_rates.watch(tx, message.id, watched)), tx.now)
    checks = list(ramps.current(tx, [check for check in applying if check.unit != "nothing"], name))
    ramps.note_sent(tx, checks)
    message = machine.apply(message, SetLine(line), tx.now)
    if not job.call.line and not job.upstream.config.pool:  # the provider will choose the same next time
        for tag in message.tags:
            _set_own_line(tx, tag, name, line)

    state = upstream_state.load(tx, name)
    if not subject.fields["line"] and state.line in ("", line):
        # Until now no line was known. Others in flight share this message's counts, so all of each moves.
        upstream_state.save(tx, name, replace(state, line=line))
        charges.move(tx, verdict.checks, checks)
        return message
    # Rates are never refunded, so one that is not kept per line has counted this attempt already.
    counted = [check.charge.keys for check in verdict.checks if check.unit == "attempts"]
    charges.refund(tx, message.id, message.refunds)
    refunds, _ = charges.make(tx, message.id, [check for check in checks if check.charge.keys not in counted])
    recharges.note(tx, message, message.refunds, refunds)
    return machine.apply(message, Recharge(refunds), tx.now)


def on_line(subject: Subject, line: str) -> Subject:
    return replace(subject, fields=subject.fields | {"line": line})


def _set_own_line(tx: Transaction, tag: str, upstream: str, line: str) -> None:
    contact = contacts.load(tx, tag)
    lines = {name: own for name, own in (contact.lines | {upstream: line}).items() if own}
    contacts.save(tx, tag, replace(contact, lines=lines))

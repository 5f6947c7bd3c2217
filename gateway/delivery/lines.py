"""Moving a message's charges to the line that the provider turned out to use."""

from msgspec.structs import replace

from gateway.delivery import charges, gate
from gateway.delivery.charges import Booking
from gateway.delivery.job import Job
from gateway.delivery.judgement import Judgement
from gateway.delivery.message import Message
from gateway.delivery.people import contacts
from gateway.ledger import Fit
from gateway.policy.demands import Demand
from gateway.store.base import Transaction


def learn(job: Job, tx: Transaction, message: Message, judgement: Judgement, line: str) -> None:
    subject, state = judgement.subject, gate.load(tx, job.route.name)
    demands, _ = job.route.rulebook.demands(replace(subject, fields=subject.fields | {"line": line}), tx.now)
    message.fields = message.fields | {"line": line}
    if not job.call.line and not job.route.upstream.pool:
        _keep_contacts_on(tx, message, line)
    if not subject.fields["line"] and state.line in ("", line):
        gate.save(tx, job.route.name, replace(state, line=line))
        _move_whole_counts(tx, judgement.bookings, demands)
    else:
        _charge_again(tx, message, judgement.bookings, demands)


def _keep_contacts_on(tx: Transaction, message: Message, line: str) -> None:
    """The provider will choose the same line for them next time."""
    for target in contacts.targets(tx, message.recipients, message.tags):
        lines = target.contact.lines | {message.upstream: line}
        contacts.save(tx, target.tag, replace(target.contact, lines=lines))


def _move_whole_counts(tx: Transaction, bookings: list[Booking], demands: list[Demand]) -> None:
    """Until now no line was known. Others in flight share this message's counts, so all of each moves."""
    real = {(demand.policy.name, demand.unit): demand.keys for demand in demands}
    for booking in bookings:
        demand = booking.demand
        for source, target in zip(demand.keys, real.get((demand.policy.name, demand.unit), ()), strict=False):
            if source != target:
                tx.fold(source, target)
                charges.move_uses(tx, booking, target)


def _charge_again(tx: Transaction, message: Message, bookings: list[Booking], demands: list[Demand]) -> None:
    # Rates are never refunded, so one that is not kept per line has counted this attempt already.
    counted = [booking.demand.keys for booking in bookings if booking.demand.unit == "attempts"]
    charges.refund(tx, message.id, message.held)
    owed = [Booking(d, d.charge, d.charge, Fit({})) for d in demands if d.charge and d.keys not in counted]
    message.held, _ = charges.make(tx, message.id, owed)

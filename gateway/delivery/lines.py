"""Moving a message's charges to the line that the provider turned out to use."""

from msgspec.structs import replace

from gateway.delivery import charges, gate
from gateway.delivery.charges import Booking
from gateway.delivery.job import Job
from gateway.delivery.judgement import Judgement
from gateway.delivery.message import Message
from gateway.ledger import Fit
from gateway.policy.demands import Unit
from gateway.store.base import Transaction


def learn(job: Job, tx: Transaction, message: Message, judgement: Judgement, line: str) -> None:
    subject, state = judgement.subject, gate.load(tx, job.route.name)
    demands, _ = job.route.rulebook.demands(replace(subject, fields=subject.fields | {"line": line}), tx.now)
    message.fields = message.fields | {"line": line}

    if not subject.fields["line"] and state.line in ("", line):
        # Until now no line was known. Others in flight share this message's count, so all of it moves.
        gate.save(tx, job.route.name, replace(state, line=line))
        real = {(demand.policy.name, demand.unit): demand.keys for demand in demands}
        for booking in judgement.bookings:
            demand = booking.demand
            for source, target in zip(
                demand.keys, real.get((demand.policy.name, demand.unit), ()), strict=False
            ):
                if source != target:
                    tx.fold(source, target)
        return

    charges.refund(tx, message.id, message.held)
    bookings = [
        Booking(d, d.charge, d.charge, Fit({})) for d in demands if d.charge and d.unit is not Unit.ATTEMPTS
    ]
    message.held, _ = charges.make(tx, message.id, bookings)

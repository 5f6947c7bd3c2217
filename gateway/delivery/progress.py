"""What changes while a job is delivered. Admission and settlement read it; the courier writes it."""

from msgspec import Struct

from gateway.delivery.attempts.sender import Attempted
from gateway.delivery.idempotency.claims import Claimant
from gateway.delivery.job import Job
from gateway.delivery.ports import Caller
from gateway.delivery.waiting import Ticket
from gateway.message.record import UNKNOWN, Message


class Progress(Struct, eq=False):
    job: Job
    caller: Caller
    ticket: Ticket
    claimant: Claimant | None = None
    message: Message | None = None  # once it has one
    attempted: Attempted | None = None  # the latest attempt
    has_connection: bool = False
    delayed_by: tuple[str, ...] = ()  # the policies it has waited for since
    stale_admissions: int = 0
    turn: int | None = None  # in its upstream's pool; drawn once, however often its admission runs

    @property
    def is_retry(self) -> bool:
        return self.message is not None and self.message.round_attempts > 0

    @property
    def may_refuse(self) -> bool:
        """Nothing has been promised or attempted for this caller, so a refusal is the whole answer."""
        return self.message is None or self.message.status is UNKNOWN

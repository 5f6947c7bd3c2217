"""A loop that repeats one refused request is judged ten times a second. In between, the last verdict stands."""

from msgspec.structs import replace

from gateway.delivery.admission.admit import Stopped, new_message
from gateway.delivery.job import Identity, Job
from gateway.delivery.waiting import LOOK_AGAIN
from gateway.message import machine
from gateway.message.machine import Reject

_MOST_REMEMBERED = 1024


class Loops(dict[Identity, tuple[Job, Stopped]]):
    """The store held no claim for a request that it refused, so an identical one is not a repeat of anything."""

    def __init__(self) -> None:
        self._refused_before: set[str] = set()  # keeping the verdicts of requests that all differ is costly
        self._until = 0

    def note(self, job: Job, refused: Stopped) -> None:
        if not (job.identity and refused.block.charge) or refused.verdict.shadowed:
            return
        if job.identity.tag in self._refused_before:
            if not self:
                self._until = job.arrived + LOOK_AGAIN
            self[job.identity] = job, refused
        elif len(self._refused_before) < _MOST_REMEMBERED:
            self._refused_before.add(job.identity.tag)
        else:
            self._refused_before.clear()

    def standing_refusal(self, job: Job) -> Stopped | None:
        if job.arrived >= self._until:
            self.clear()
        if job.identity is None or job.identity not in self:
            return None
        earlier, refused = self[job.identity]
        block = refused.block
        if job.upstream is not earlier.upstream or job.fields != earlier.fields or job.arrived >= block.until:
            return None
        reject = Reject(block.policy, block.reason, block.cost)
        return replace(refused, message=machine.apply(new_message(job, job.arrived), reject, job.arrived))

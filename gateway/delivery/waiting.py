"""Callers who wait for room, first come first served.

A waiter holds no charge. It is called when its turn comes and is judged afresh, so a reload, a refund or a
hang-up needs no undoing. Each key has one queue and one timer, however many wait for it.
"""

import asyncio
import heapq
import itertools

from msgspec import Struct

from gateway.clock import NEVER, SECOND, Clock

# More than this at once would make the last of them late for the moment they were charged at.
LARGEST_CALL = 128
LOOK_AGAIN = 100  # for what may clear at any moment


class Ticket(Struct, eq=False):
    """A job's place. It keeps its number from one wait to the next, so a retry is not sent to the back."""

    number: int
    key: str | None = None
    weight: int = 0
    turn: asyncio.Future[None] | None = None

    def interrupt(self) -> None:
        if self.turn and not self.turn.done():
            self.turn.set_result(None)


class Queue:
    def __init__(self) -> None:
        self.asleep: dict[int, Ticket] = {}
        self.called: set[int] = set()
        self.order: list[int] = []  # a heap of the numbers of those asleep, and of some who have left
        self.weight = 0
        self.opens_at = 0
        self.timer: asyncio.TimerHandle | None = None

    def has_earlier(self, ticket: Ticket) -> bool:
        if ticket.number in self.called:
            return False
        while self.order and self.order[0] not in self.asleep:
            heapq.heappop(self.order)
        return min((*self.order[:1], *self.called), default=ticket.number) < ticket.number

    def call(self, count: int = 1) -> None:
        """Have this many waiters on their way."""
        if self.timer:
            self.timer.cancel()
            self.timer = None
        while self.order and len(self.called) < count:
            if ticket := self.asleep.pop(heapq.heappop(self.order), None):
                self.called.add(ticket.number)
                ticket.interrupt()


class WaitingRoom:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._numbers = itertools.count()
        self.queues: dict[str, Queue] = {}
        self.closes_at = NEVER

    def __len__(self) -> int:
        return sum(len(queue.asleep) for queue in self.queues.values())

    def ticket(self) -> Ticket:
        return Ticket(next(self._numbers))

    async def wait(self, ticket: Ticket, key: str, weight: int, opens_at: int | None, deadline: int) -> None:
        """Until called, interrupted or out of time. `opens_at` is None for one who only waits for those ahead."""
        if ticket.key != key:
            self.leave(ticket)
            ticket.key, ticket.weight = key, weight
            self.queues.setdefault(key, Queue()).weight += weight
        queue, loop, now = self.queues[key], asyncio.get_running_loop(), self._clock.now()
        queue.called.discard(ticket.number)
        queue.asleep[ticket.number] = ticket
        heapq.heappush(queue.order, ticket.number)
        ticket.turn = loop.create_future()

        if opens_at is not None and (queue.timer is None or opens_at < queue.opens_at):
            if queue.timer:
                queue.timer.cancel()
            queue.opens_at = opens_at
            queue.timer = loop.call_later((opens_at - now) / SECOND, queue.call)
        elif queue.timer is None:
            queue.call()
        out_of_time = loop.call_later((deadline + 1 - now) / SECOND, ticket.interrupt)
        try:
            await ticket.turn
        finally:
            out_of_time.cancel()

    def leave(self, ticket: Ticket, room: int = 0) -> None:
        """`room` is how many more like it are known to fit."""
        if ticket.key is None:
            return
        queue = self.queues[key := ticket.key]
        ticket.key = None
        queue.weight -= ticket.weight
        queue.asleep.pop(ticket.number, None)
        queue.called.discard(ticket.number)
        if room or queue.timer is None or not queue.asleep:
            queue.call(min(max(room, 1), LARGEST_CALL))
        if not queue.asleep and not queue.called:
            del self.queues[key]

    def nudge(self, key: str) -> None:
        """There may be room sooner than was thought."""
        if queue := self.queues.get(key):
            queue.call()

    def nudge_all(self) -> None:
        for queue in self.queues.values():
            queue.call()

    def close(self, at: int) -> None:
        """Nobody may wait past this. Each waiter is judged again, so that none is left without an answer."""
        self.closes_at = at
        for queue in self.queues.values():
            for ticket in queue.asleep.values():
                ticket.interrupt()

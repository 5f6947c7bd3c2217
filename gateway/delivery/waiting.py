"""Callers who wait for room, by priority. Within one, clients take turns, and each is served in order.

A waiter holds no charge. It is called when its turn comes and is judged afresh, so a reload, a refund or a
hang-up needs no undoing. Each key has one queue and one timer, however many wait for it.
"""

import asyncio
import heapq
import itertools
from collections import Counter

from msgspec import Struct

from gateway.clock import NEVER, SECOND, Clock

# More than this at once would make the last of them late for the moment they were charged at.
LARGEST_CALL = 128
LOOK_AGAIN = 100  # for what may clear at any moment


Order = tuple[int, int, int]  # minus the priority, the round in which its client's turn comes, and its number


class Ticket(Struct, eq=False):
    """A job's place. It keeps its number from one wait to the next, so a retry is not sent to the back."""

    number: int
    priority: int
    client: str
    key: str | None = None
    order: Order = (0, 0, 0)  # in the queue of `key`
    weight: int = 0
    turn: asyncio.Future[None] | None = None
    is_followed: bool = False  # when it was called, another of its priority was waiting
    is_behind_outbox: bool = False  # when it was last judged, it waited for a deferred message to go first

    def interrupt(self) -> None:
        if self.turn and not self.turn.done():
            self.turn.set_result(None)


class Queue:
    def __init__(self, key: str) -> None:
        self.key = key
        self.asleep: dict[Order, Ticket] = {}
        self.called: dict[Order, Ticket] = {}
        self.order: list[Order] = []  # a heap of those asleep, and of some who have left
        self.opens_at = 0
        self.timer: asyncio.TimerHandle | None = None
        self._weights: Counter[tuple[int, str]] = Counter()  # by priority and client
        self._rounds: Counter[int] = Counter()  # by priority: that of the latest to be called
        self._last_rounds: Counter[tuple[int, str]] = Counter()

    def join(self, ticket: Ticket, weight: int) -> None:
        ticket.order = self._order_of(ticket)
        ticket.key, ticket.weight = self.key, weight
        self._weights[ticket.priority, ticket.client] += weight
        self._last_rounds[ticket.priority, ticket.client] = ticket.order[1]

    def leave(self, ticket: Ticket) -> None:
        ticket.key = None
        self._weights[ticket.priority, ticket.client] -= ticket.weight
        if not self._weights[ticket.priority, ticket.client]:
            del self._last_rounds[ticket.priority, ticket.client]
        self.asleep.pop(ticket.order, None)
        self.called.pop(ticket.order, None)

    def first_before(self, ticket: Ticket) -> Ticket | None:
        if (order := self._order_of(ticket)) in self.called:
            return None
        first = min((*self._first_asleep(), *self.called), default=order)
        return (self.called.get(first) or self.asleep[first]) if first < order else None

    def weight_before(self, ticket: Ticket) -> int:
        """If it joined now. Another client goes once for each time that its own does."""
        own = self._weights[ticket.priority, ticket.client]
        return sum(
            weight if priority > ticket.priority else min(weight, own + 1)
            for (priority, _), weight in self._weights.items()
            if priority >= ticket.priority
        )

    def call(self, count: int = 1) -> None:
        """Have this many waiters on their way."""
        if self.timer:
            self.timer.cancel()
            self.timer = None
        while len(self.called) < count and self._first_asleep():
            ticket = self.asleep.pop(order := heapq.heappop(self.order))
            self.called[order] = ticket
            self._rounds[ticket.priority] = order[1]
            ticket.is_followed = any(following[0] == order[0] for following in self._first_asleep())
            ticket.interrupt()

    def _first_asleep(self) -> list[Order]:
        while self.order and self.order[0] not in self.asleep:
            heapq.heappop(self.order)
        return self.order[:1]

    def _order_of(self, ticket: Ticket) -> Order:
        if ticket.key == self.key:
            return ticket.order
        latest = max(self._rounds[ticket.priority], self._last_rounds[ticket.priority, ticket.client])
        return -ticket.priority, latest + 1 if ticket.client else 0, ticket.number


class WaitingRoom:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._numbers = itertools.count()
        self.queues: dict[str, Queue] = {}
        self.closes_at = NEVER

    def __len__(self) -> int:
        return sum(len(queue.asleep) for queue in self.queues.values())

    def ticket(self, priority: int, client: str) -> Ticket:
        return Ticket(next(self._numbers), priority, client)

    async def wait(self, ticket: Ticket, key: str, weight: int, opens_at: int | None, deadline: int) -> None:
        """Until called, interrupted or out of time. `opens_at` is None for one who only waits for those ahead."""
        if ticket.key != key:
            self.leave(ticket)
            if key not in self.queues:
                self.queues[key] = Queue(key)
            self.queues[key].join(ticket, weight)
        queue, loop, now = self.queues[key], asyncio.get_running_loop(), self._clock.now()
        queue.called.pop(ticket.order, None)
        queue.asleep[ticket.order] = ticket
        heapq.heappush(queue.order, ticket.order)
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
        queue.leave(ticket)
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

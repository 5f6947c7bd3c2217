"""Connections to providers, and how long each may be kept for another request."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Hashable

from multidict import istr

from gateway.proxy.connection import Connection
from gateway.proxy.parser import AnswerParser, IncomingAnswer

# In seconds. A request written to a connection just as the provider closes it has an unknown outcome.
LONGEST_IDLE = 4.0  # shorter than most servers keep theirs
LONGEST_LIFE = 60  # or a busy connection would never follow a change in DNS
_MARGIN = 0.5  # on top of the round trip, before the time that a provider names

_KEEP_ALIVE = istr("Keep-Alive")
_HINT = re.compile(r'\btimeout\s*=\s*"?(\d+)', re.ASCII | re.IGNORECASE)


class ProviderConnection(Connection[AnswerParser]):
    def __init__(self) -> None:
        super().__init__(AnswerParser())
        self.round_trip = 0.0
        self._usable_until = self.loop.time() + _MARGIN  # nothing is known yet of the provider's patience
        self._longest_idle = LONGEST_IDLE
        self._retires_at = self.loop.time() + LONGEST_LIFE

    def rest(self, answer: IncomingAnswer) -> None:
        if _KEEP_ALIVE in answer.headers and (hint := _HINT.search(answer.headers[_KEEP_ALIVE])):
            self._longest_idle = min(LONGEST_IDLE, float(hint[1]) - self.round_trip - _MARGIN)
        self._usable_until = min(self.loop.time() + self._longest_idle, self._retires_at)

    def eof_received(self) -> None:
        self._usable_until = self._retires_at = 0  # under TLS, the transport is not closing yet

    def is_usable(self) -> bool:
        """Bytes that nobody asked for would be taken for the next request's answer."""
        parser = self.parser
        has_more = self._unparsed or parser.answers or parser.is_in_head or parser.error
        return not (has_more or self.transport.is_closing()) and self.loop.time() < self._usable_until


class Pool:
    """It has no bound of its own: delivery bounds the requests in flight."""

    def __init__(self) -> None:
        self._idle: defaultdict[Hashable, list[ProviderConnection]] = defaultdict(list)
        self._sweeper: asyncio.TimerHandle | None = None

    def take(self, origin: Hashable) -> ProviderConnection | None:
        """The one used last, so that those left over from a burst expire."""
        idle = self._idle.get(origin)
        while idle:
            if (connection := idle.pop()).is_usable():
                return connection
            connection.close()
        return None

    def keep(self, origin: Hashable, connection: ProviderConnection) -> None:
        self._idle[origin].append(connection)
        self._sweeper = self._sweeper or connection.loop.call_later(LONGEST_IDLE, self._sweep)

    def close(self) -> None:
        if self._sweeper:
            self._sweeper.cancel()
        while self._idle:
            for connection in self._idle.popitem()[1]:
                connection.abort()

    def _sweep(self) -> None:
        idle, self._idle, self._sweeper = self._idle, defaultdict(list), None
        for origin, connections in idle.items():
            for connection in connections:
                if connection.is_usable():
                    self.keep(origin, connection)
                else:
                    connection.close()

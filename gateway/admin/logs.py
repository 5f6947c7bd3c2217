"""Structured logs: readable on a terminal, JSON anywhere else. No line holds a credential, text or address."""

import atexit
import logging
import os
import sys
import time
from collections.abc import Mapping
from functools import cache
from typing import TextIO, cast

import structlog

from gateway.admin.log_stream import LogStream
from gateway.delivery.ports import RequestObserver, Result
from gateway.message.record import CANCELLED, DEFERRED, REJECTED, SENT, UNKNOWN, Message

log = structlog.get_logger()

_LINES_PER_SECOND = 50
_IDS_REMEMBERED = 4096
_NOT_BLOCKING = frozenset({"shadow", "exceeded"})


def configure(level: str) -> None:
    render: list[structlog.typing.Processor] = (
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr and sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper("iso"), *render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(cast(TextIO, _stream())),
        cache_logger_on_first_use=True,
    )
    logging.basicConfig(handlers=[_LibraryLines()], level=logging.WARNING, force=True)
    logging.captureWarnings(True)


def lines_lost() -> int:
    return _stream().lost


def drain() -> None:
    """Give waiting lines a moment to be written."""
    _stream().drain()


@cache
def _stream() -> LogStream:
    # If the process began without standard error, descriptor 2 may by now be any file.
    stream = LogStream(2 if sys.__stderr__ else os.open(os.devnull, os.O_WRONLY))
    atexit.register(stream.drain)
    return stream


class _LibraryLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        if type(error).__module__.startswith("aiohttp.http"):  # its text quotes the request
            log.info("a request was not valid HTTP", error=type(error).__name__)
        else:
            log.log(record.levelno, record.getMessage(), source=record.name, exc_info=error)


class LogLines(RequestObserver):
    """A line for each request that was not simply sent. A storm is summed up; the delivery log has it all."""

    def __init__(self, *, every_request: bool = False) -> None:
        self._every_request = every_request
        self._has_room = _Ration().take
        self._has_room_for_refusal = _Ration().take  # apart, so that a refused loop crowds out nothing else
        self._refused: set[str] = set()

    def answered(self, upstream: str, operation: str, client: str, result: Result, elapsed: int) -> None:
        if self._every_request or (
            (result.status is not SENT or result.trimmed) and self._gets_a_line(result)
        ):
            log.info(
                "request",
                upstream=upstream,
                operation=operation,
                client=client or None,
                status=str(result.status),
                http=result.response.status,
                id=result.id or None,
                policy=result.policy or None,
                attempts=result.attempts,
                trimmed=result.trimmed,
                ms=elapsed,
            )

    def settled(self, message: Message) -> None:
        is_from_outbox = message.public_id or message.parent
        if (
            message.status is UNKNOWN or (is_from_outbox and message.status is not DEFERRED)
        ) and self._has_room():
            write = log.info if message.status in (SENT, CANCELLED) else log.warning
            write(
                "message",
                upstream=message.upstream,
                id=message.id,
                status=str(message.status),
                policy=message.policy or None,
                reason=message.reason or None,
            )

    def decided(self, decisions: Mapping[str, str]) -> None:
        if _NOT_BLOCKING.isdisjoint(decisions.values()):
            return
        for policy, decision in decisions.items():
            if decision in _NOT_BLOCKING and self._has_room():
                log.warning("over a limit that does not block", policy=policy, decision=decision)

    def received(self, upstream: str, result: str) -> None:
        if result not in ("recorded", "repeated") and self._has_room():
            log.warning("webhook not recorded", upstream=upstream, result=result)

    def _gets_a_line(self, result: Result) -> bool:
        """Refusals that are merged into one record share its line."""
        if result.status is not REJECTED:
            return self._has_room()
        if result.id in self._refused or not self._has_room_for_refusal():
            return False
        if len(self._refused) >= _IDS_REMEMBERED:
            self._refused.clear()
        if result.id:
            self._refused.add(result.id)
        return True


class _Ration:
    def __init__(self) -> None:
        self._second = 0
        self._lines = 0

    def take(self) -> bool:
        if (second := int(time.monotonic())) != self._second:
            if self._lines > _LINES_PER_SECOND:
                log.warning("log lines left out", count=self._lines - _LINES_PER_SECOND)
            self._second, self._lines = second, 0
        self._lines += 1
        return self._lines <= _LINES_PER_SECOND

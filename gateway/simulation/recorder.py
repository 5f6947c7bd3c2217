"""The `record` setting: traffic for `sendgate replay`, without credentials, text or recipients' addresses.

The event loop only queues what it has already parsed. A thread pseudonymises it and writes it, and when that
cannot keep up, lines are left out rather than anybody kept waiting.
"""

import asyncio
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import msgspec
import structlog
from msgspec.structs import replace

from gateway.clock import Clock
from gateway.config.model import Config
from gateway.delivery.job import Job
from gateway.delivery.ports import RequestObserver
from gateway.message.record import Message
from gateway.providers.base import Event
from gateway.simulation import outcomes, recorded
from gateway.simulation.pseudonyms import Pseudonyms
from gateway.store.vault import Vault
from gateway.tasks import in_own_thread
from gateway.upstreams import Upstream

BUFFER_BYTES = 32 * 2**20

_BYTES_PER_LINE = 2048  # what a parsed request holds beyond its body, roughly
_PAUSE = 0.2
_SECONDS_TO_FINISH = 5

Draft = Callable[[Pseudonyms], Mapping[str, object]]

log = structlog.get_logger()


class Recorder(RequestObserver):
    """Follows reloads: `config` gives the one in force."""

    def __init__(self, vault: Vault, clock: Clock, config: Callable[[], Config]) -> None:
        self._vault = vault
        self._clock = clock
        self._config = config
        self._pseudonyms: tuple[Config, Pseudonyms] | None = None
        self._drafts: list[Draft] = []
        self._buffered = 0
        self._lost = 0
        self._writer: asyncio.Task[None] | None = None

    def arrived(self, job: Job) -> None:
        if self._config().record:
            # Less the parsed body, which is many times the raw one.
            call = job.call if job.call.operation != "send" else replace(job.call, body=None)
            size = len(call.request.body) + 64 * len(call.recipients)
            self._queue(partial(recorded.request_line, replace(job, call=call)), size)

    def heard(self, upstream: Upstream, event: Event) -> None:
        if self._config().record and event.facts:
            self._queue(
                partial(recorded.webhook_line, self._clock.now(), upstream.name, event), 64 * len(event.facts)
            )

    def settled(self, message: Message) -> None:
        if message.receipt:
            self.receipted(message)

    def receipted(self, message: Message) -> None:
        self._outcome(message, outcomes.word_for(message))

    def refused(self, message: Message) -> None:
        self._outcome(message, outcomes.REFUSED)

    def _outcome(self, message: Message, word: str) -> None:
        if self._config().record:
            self._queue(
                partial(recorded.receipt_line, self._clock.now(), message.upstream, message.id, word), 0
            )

    async def close(self) -> None:
        if self._writer:
            try:
                await asyncio.wait_for(self._writer, _SECONDS_TO_FINISH)
            except TimeoutError:
                log.error("the end of the recording is lost: its file does not answer")

    def _queue(self, draft: Draft, size: int) -> None:
        if self._buffered + size + _BYTES_PER_LINE > BUFFER_BYTES:
            self._lose(1, "traffic comes faster than it can be written")
            return
        self._drafts.append(draft)
        self._buffered += size + _BYTES_PER_LINE
        if self._writer is None:
            self._writer = asyncio.create_task(self._write(self._config()))

    async def _write(self, config: Config) -> None:
        while self._drafts:
            await asyncio.sleep(_PAUSE)
            config = self._config() if self._config().record else config
            drafts, self._drafts, size, lost = self._drafts, [], self._buffered, self._lost
            try:
                await in_own_thread(partial(self._append, config, drafts))
            except OSError as error:
                self._lose(len(drafts), f"{config.record}: {error.strerror}")
            except Exception as error:  # its text might quote a request
                self._lose(len(drafts), type(error).__name__)
            self._buffered -= size
            if lost and lost == self._lost:
                log.warning("the recording is being written again", lines_lost=lost)
                self._lost = 0
        self._writer = None

    def _lose(self, lines: int, reason: str) -> None:
        if not self._lost:
            log.error("traffic is being left out of the recording", reason=reason)
        self._lost += lines

    def _append(self, config: Config, drafts: list[Draft]) -> None:
        assert config.record
        if self._pseudonyms is None or self._pseudonyms[0] is not config:
            self._pseudonyms = config, Pseudonyms(self._vault, config)
        pseudonyms = self._pseudonyms[1]
        append_lines(config.record, b"".join(msgspec.json.encode(d(pseudonyms)) + b"\n" for d in drafts))


def append_lines(path: Path, lines: bytes) -> None:
    """The file is opened each time, so it can be rotated by renaming it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a+b", buffering=0, opener=partial(os.open, mode=0o600)) as file:
        end = _end_of_whole_lines(file)
        try:
            rest = memoryview(lines)
            while rest:
                rest = rest[file.write(rest) :]
        except OSError:
            with suppress(OSError):
                file.truncate(end)
            raise


def _end_of_whole_lines(file: BinaryIO) -> int:
    """Removes the half line that a killed gateway may have left. Anything else is only ended."""
    size = file.seek(0, os.SEEK_END)
    if not size or os.pread(file.fileno(), 1, size - 1) == b"\n":
        return size
    tail = os.pread(file.fileno(), BUFFER_BYTES, max(0, size - BUFFER_BYTES)).rpartition(b"\n")[2]
    if b'{"at":"'.startswith(tail[:7]) and not tail.endswith(b"}}"):
        return file.truncate(size - len(tail))
    return size + file.write(b"\n")

"""Where log lines go. A full disk, a closed pipe or a reader that has stopped loses lines, and holds nobody up."""

import os
import select
import threading
from collections import deque

BUFFER_BYTES = 4 * 2**20


class LogStream:
    """Lines wait in a bounded queue for a thread, which alone touches the file."""

    def __init__(self, descriptor: int) -> None:
        self.lost = 0  # lines
        self._descriptor = descriptor
        self._lines: deque[bytes] = deque()
        self._buffered = 0
        self._is_mid_line = False
        self._changed = threading.Condition()
        threading.Thread(target=self._keep_writing, name="log", daemon=True).start()

    def write(self, text: str) -> None:
        line = text.encode(errors="backslashreplace")
        with self._changed:
            if self._buffered + len(line) > BUFFER_BYTES:
                self.lost += 1
                return
            self._lines.append(line)
            self._buffered += len(line)
            self._changed.notify_all()

    def flush(self) -> None:
        """structlog calls this after each line, which must not wait."""

    def drain(self, seconds: float = 2) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._buffered, seconds)

    def _keep_writing(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                # No more than a pipe takes whole, unless one line is: other processes may be writing to it.
                batch = self._lines.popleft()
                while self._lines and len(batch) + len(self._lines[0]) <= select.PIPE_BUF:
                    batch += self._lines.popleft()
            unwritten = self._write(batch)
            with self._changed:
                self.lost += unwritten.count(b"\n")
                self._buffered -= len(batch)
                self._changed.notify_all()

    def _write(self, batch: bytes) -> bytes:
        """Returns what could not be written."""
        rest = b"\n" + batch if self._is_mid_line else batch
        while rest:
            try:
                written = os.write(self._descriptor, rest)
            except BlockingIOError:
                select.select([], [self._descriptor], [])
            except OSError:
                break
            else:
                self._is_mid_line, rest = not rest.endswith(b"\n", 0, written), rest[written:]
        return rest[-len(batch) :]

"""Keeping concurrent requests in step: the same code runs faster many times in a row than between other work."""

from collections.abc import Generator
from types import coroutine


@coroutine
def next_stage() -> Generator[None, None, None]:
    """Lets the others that are ready come this far too. It is `asyncio.sleep(0)`, at half the cost."""
    yield

"""How much an import writes at a time, and how long it then leaves SQLite's one write lock to the gateway."""

from dataclasses import dataclass

TURN = 0.015  # seconds of the store's time that one batch should take
SMALLEST_BATCH, LARGEST_BATCH = 20, 500  # facts
SHORTEST_REST = 0.002  # a gateway that waits for the lock tries it several times in this long

_BUSY = 0.45  # a gateway that has all it can do holds the lock about this much of the time
_BATCHES_REMEMBERED = 10
_MOST_TURNS_OF_REST = 3


@dataclass
class Pace:
    size: int = SMALLEST_BATCH  # of the next batch
    rest: float = 0  # seconds before it
    _contention: float = 0  # the share of recent batches that found the lock taken

    def note(self, took: float, *, had_to_wait: bool) -> None:
        """After a batch. The busier the gateway, the longer the rest."""
        step = 1.1 if took < TURN else 0.9
        self.size = min(max(round(self.size * step), SMALLEST_BATCH), LARGEST_BATCH)
        self._contention += (had_to_wait - self._contention) / _BATCHES_REMEMBERED
        # Cubed, so that a rare collision costs next to nothing.
        turns = _MOST_TURNS_OF_REST * min(self._contention / _BUSY, 1) ** 3
        self.rest = max(SHORTEST_REST, turns * min(took, 2 * TURN))

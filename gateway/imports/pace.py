"""How much an import writes at a time, and how long it then leaves SQLite's one write lock to the gateway."""

from dataclasses import dataclass

TURN = 0.015  # seconds of the store's time that one batch should take
SMALLEST_BATCH, LARGEST_BATCH = 20, 500  # facts
SHORTEST_REST = 0.002  # a gateway that waits for the lock tries it several times in this long

_NO_WAIT = 0.0005  # a free lock is taken sooner than this
_BATCHES_REMEMBERED = 10
_MOST_TURNS_OF_REST = 12


@dataclass
class Pace:
    size: int = SMALLEST_BATCH  # of the next batch
    rest: float = 0  # seconds before it
    _contention: float = 0  # the share of recent batches that found the lock taken

    def note(self, waited: float, took: float) -> None:
        """A batch `waited` for the store, and then `took` so long. The busier the gateway, the longer the rest."""
        step = 1.1 if took < TURN else 0.9
        self.size = min(max(round(self.size * step), SMALLEST_BATCH), LARGEST_BATCH)
        self._contention += ((waited > _NO_WAIT) - self._contention) / _BATCHES_REMEMBERED
        turns = _MOST_TURNS_OF_REST * self._contention**2  # so a rare collision costs next to nothing
        self.rest = max(SHORTEST_REST, turns * min(took, 2 * TURN))

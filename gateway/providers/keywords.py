"""The words by which a contact opts out, or back in."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

STOP = frozenset({"stop", "stopall", "unsubscribe", "cancel", "end", "quit", "revoke", "optout"})
START = frozenset({"start", "unstop"})

# Spaces, hyphens, what cannot be seen, and the accents and vowel points that people leave out. The marks of
# scripts such as Devanagari and Thai are letters, and stay.
_IGNORED = re.compile(
    r"[\s\-\u0300-\u036f\u05b0-\u05c7\u0640\u064b-\u0655\u200b-\u2015\u202a-\u202e\u2060-\u2069\ufe0f\ufeff]"
)
_PLAIN_LETTERS = str.maketrans("øłđ\u0131", "oldi")  # Unicode does not take these apart
_PUNCTUATION = ".!¡。।"


@dataclass(frozen=True, slots=True)
class Keywords:
    """A team's own words as it wrote them, beside the usual ones."""

    stop: frozenset[str] = frozenset()
    start: frozenset[str] = frozenset()

    def opts_out(self, message: str, *, also_start: Collection[str] = ()) -> bool | None:
        """True for a STOP, False for a START, None for anything else. A keyword must be the whole message."""
        word = _fold(message)
        if word in STOP or word in _folded(self.stop):
            return True
        return False if word in START or word in also_start or word in _folded(self.start) else None


def opts_out(message: str, start: Collection[str] = START) -> bool | None:
    return Keywords().opts_out(message, also_start=start)


def _fold(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).casefold().translate(_PLAIN_LETTERS)
    return _IGNORED.sub("", letters).rstrip(_PUNCTUATION).removeprefix("¡")


@lru_cache(maxsize=256)
def _folded(words: frozenset[str]) -> frozenset[str]:
    return frozenset(map(_fold, words)) - {""}

"""What a provider's list says about a message whose answer was lost. Pure.

- It is *found* if a row that no message of ours owns has its recipient, line, content and time, and no other message
  of ours could have made that row. Identical requests are the exception: it does not matter which of them takes which
  row, since as many are left to send again either way.
- It is *absent* if the whole list was read late enough, and every row that is at all like it has an owner.
- Anything else is a *doubt*.
"""

import re
from collections.abc import Mapping, Sequence

from msgspec import Struct

from gateway.clock import MINUTE, SECOND
from gateway.message.record import Search
from gateway.providers.lookups import Listed, Sought

# A row that is like the message and at most this much older is not ruled out, in case a clock is wrong.
MARGIN = 5 * MINUTE

_SLACK = 5 * SECOND  # rows and the Date header give whole seconds, and the header comes from another machine
_LINK = re.compile(r"https?://\S+")
_WORD = re.compile(r"\w+")


class Listing(Struct, frozen=True):
    rows: list[Listed]  # dated by the gateway's clock
    asked_at: int
    skew: int  # how far the provider's clock is from the gateway's, either way
    is_whole: bool
    unread: list[str]  # ids that webhooks have named, and the provider does not show


class Rival(Struct, frozen=True):
    """Another message of ours to the same person, which may be in the list and has no provider's id."""

    search: Search
    sought: Sought | None  # None once its request is gone
    is_in_flight: bool  # its answer may yet name a row


class Absent(Struct, frozen=True):
    pass


class Doubt(Struct, frozen=True):
    reason: str


def conclude(
    sought: Sought,
    search: Search,
    listing: Listing,
    owners: Mapping[str, Search | None],
    rivals: Sequence[Rival],
    verify_for: int,
) -> Listed | Absent | Doubt:
    """`owners` has each row that is ours; with the owner's search, if that is how it came by the row."""
    like = [row for row in recent(listing, search) if row.id not in owners and _is_like(sought, row)]
    same = [row for row in like if _is_same(sought, row) and _is_within(search, row, verify_for)]
    for row in sorted(same, key=lambda row: abs((row.created or 0) - search.began)):
        if not (row.may_be_refusal or any(_contests(r, row, sought, search, verify_for) for r in rivals)):
            return row

    if refused := next((row for row in same if row.may_be_refusal), None):
        return Doubt(f"the provider lists it as {refused.status} ({refused.id})")
    if same:
        return Doubt(f"the provider's message {same[0].id} could be this one or another")
    if like:
        return Doubt(f"the provider's message {like[0].id} is like it, but does not match")
    if any(each not in owners for each in listing.unread):
        return Doubt("a webhook told of a message to this person that the provider does not show")
    if not listing.is_whole:
        return Doubt("the provider's list is too long to read")
    if not sought.can_be_absent:
        return Doubt("it is not in the provider's list, which need not show it")
    if listing.asked_at < _last_attempt_end(search, listing, owners) + verify_for:
        return Doubt("it is not in the provider's list yet")
    return Absent()


def recent(listing: Listing, search: Search) -> list[Listed]:
    since = search.began - MARGIN - listing.skew
    return [row for row in listing.rows if row.created is None or row.created >= since]


def _contests(rival: Rival, row: Listed, sought: Sought, search: Search, verify_for: int) -> bool:
    if not _is_within(rival.search, row, verify_for) or (rival.sought and not _is_same(rival.sought, row)):
        return False
    is_twin = rival.sought is not None and rival.sought.whole == sought.whole
    is_rather_theirs = _is_within(rival.search, row, 0) and not _is_within(search, row, 0)
    # One that will not be sent again would leave its twin to be, perhaps for a row that the twin made.
    return rival.is_in_flight or not is_twin or is_rather_theirs or not search.may_resend


def _last_attempt_end(search: Search, listing: Listing, owners: Mapping[str, Search | None]) -> int:
    """A twin may have taken this message's row, and its own may be slower to appear."""
    end = search.ended
    for row in sorted(listing.rows, key=lambda row: row.created or 0):
        if (owner := owners.get(row.id)) and (row.created or 0) <= end + _SLACK:
            end = max(end, owner.ended)
    return end


def _is_within(search: Search, row: Listed, after: int) -> bool:
    """The provider may have gone on working `after` the gateway stopped waiting."""
    return row.created is not None and search.began - _SLACK <= row.created <= search.ended + after + _SLACK


def _is_same(sought: Sought, row: Listed) -> bool:
    if sought.text is None or row.recipient != sought.recipient or row.media != sought.media:
        return False
    wanted, *listed = (
        (_LINK.sub("link", text) if sought.shortens_links else text).split()
        for text in (sought.text, *row.texts)
    )
    return wanted in listed and (not sought.line or sought.line in row.lines)


def _is_like(sought: Sought, row: Listed) -> bool:
    """Providers rewrite, split and redact texts, and may change the line. So only other words rule a row out."""
    if row.recipient.startswith("group:"):
        return False
    wanted = _words(sought.text or "")
    return any(2 * len(wanted & each) >= min(len(wanted), len(each)) for each in map(_words, row.texts))


def _words(text: str) -> set[str]:
    return set(_WORD.findall(_LINK.sub("", text).casefold()))

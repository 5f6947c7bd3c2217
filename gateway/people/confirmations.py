"""The one message that may follow a STOP, to say that it was heard."""

from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.addresses import is_one_channel
from gateway.clock import HOUR, MINUTE, SECOND
from gateway.message.ids import created_at
from gateway.policy.subject import Choice, Subject
from gateway.store.base import Transaction

OFFERED_FOR = 5 * MINUTE  # from the STOP
RETRIED_FOR = HOUR

_CLOCK_SKEW = SECOND  # between the gateway that heard the STOP and the one that is asked to confirm it


class _Offer(Struct, array_like=True):
    stop: Choice
    heard: int
    taken_by: str = ""  # a message's id


def offer(tx: Transaction, scope: str, tag: str, stop: Choice) -> None:
    if (ends := stop.at + OFFERED_FOR) > tx.now:
        tx.put(keys.confirmation(tag, scope), msgpack.encode(_Offer(stop, tx.now)), ends)


def admits(tx: Transaction, scope: str, subject: Subject, message_id: str) -> bool:
    return _offer_for(tx, scope, subject, message_id) is not None


def use(tx: Transaction, scope: str, subject: Subject, message_id: str) -> None:
    if (found := _offer_for(tx, scope, subject, message_id)) and not found.taken_by:
        taken = msgpack.encode(replace(found, taken_by=message_id))
        tx.put(keys.confirmation(subject.targets[0].tag, scope), taken, tx.now + RETRIED_FOR)


def _offer_for(tx: Transaction, scope: str, subject: Subject, message_id: str) -> _Offer | None:
    if len(subject.targets) != 1 or not (stored := tx.get(keys.confirmation(subject.targets[0].tag, scope))):
        return None
    found, fields = msgpack.decode(stored, type=_Offer), subject.fields
    if found.taken_by:
        return found if found.taken_by == message_id else None
    stop, channel, line = found.stop, fields["channel"], fields["line"]
    is_answer = (
        not subject.is_marketing
        and not (subject.send_at or 0) > stop.at + OFFERED_FOR
        and (not (stop.channel and channel) or is_one_channel(stop.channel, channel))
        and (not (stop.lines and line) or line in stop.lines)
        # What was already waiting when the STOP came is what they asked not to get.
        and created_at(message_id) > found.heard - _CLOCK_SKEW
        and tx.get(keys.message(message_id)) is None
    )
    return found if is_answer else None

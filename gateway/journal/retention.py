"""How long a message's record is kept."""

from gateway.clock import DAY, HOUR, MINUTE
from gateway.config.model import Config
from gateway.message.ids import created_at
from gateway.message.record import DEFERRED, SENDING, SENT, Message

RETRY_WINDOW = 2 * MINUTE  # the least for which a request without a key can be recognised

# An unfinished message must still be there after the gateway has been down for a while.
_DOWNTIME_ALLOWED = 30 * DAY
_CORRECTED_FOR = DAY  # a provider may still be delivering it, and a recount would take it for a stranger's


def expiry(config: Config, message: Message, now: int) -> int:
    keep = config.outbox.retention
    if config.outbox.sent_retention and message.status is SENT:
        keep = min(keep, _needed_once_sent(config, message, now))
    if message.keyed and (upstream := config.upstreams.get(message.upstream)):
        keep = max(keep, upstream.idempotency.keep)
    if message.status is SENDING or message.status is DEFERRED:
        return max(now, message.deadline) + max(keep, _DOWNTIME_ALLOWED)
    return max(now, message.send_at) + keep


def listed_until(message: Message, store_format: int) -> int:
    """When it leaves the log. Redis keeps ids in half the room if they last equally long from their making."""
    if message.status is not SENT or store_format < 2:
        return message.expires
    life = message.expires - created_at(message.id)
    return message.expires - life % MINUTE if life >= HOUR else message.expires


def _needed_once_sent(config: Config, message: Message, now: int) -> int:
    upstream = config.upstreams.get(message.upstream)
    if (
        upstream is None
        or message.receipt == "undelivered"
        or message.public_id  # its caller knows it by an id that the provider does not
        or message.children  # a cancel reaches them through it
        or upstream.retry.unknown == "verify"  # a search must not take it for a message that was lost
    ):
        return config.outbox.retention
    repeats = 2 * max(RETRY_WINDOW, upstream.idempotency.dedupe_window)  # a retry renews its claim
    charges = (max(_CORRECTED_FOR, each.entry.expires - now) for each in message.refunds)
    return max(config.outbox.sent_retention, repeats, *charges)

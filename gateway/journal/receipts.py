"""Joining a receipt to its message, whichever comes first, and counting the outcome."""

from msgspec.structs import replace

from gateway.journal import early_receipts
from gateway.journal.failure_rates import FailureRates, expect_receipts
from gateway.message import machine
from gateway.message.machine import Receive, is_news
from gateway.message.record import Message
from gateway.providers.facts import Receipt
from gateway.store.base import Transaction

_LONGEST_CODE = 40


def keep_for_later(tx: Transaction, upstream: str, receipt: Receipt) -> None:
    early_receipts.keep(tx, upstream, replace(receipt, code=receipt.code[:_LONGEST_CODE]))


def join(tx: Transaction, rates: FailureRates, message: Message, receipt: Receipt) -> Message:
    """The same message if the receipt says nothing new. The caller saves any other."""
    if not is_news(receipt.state, message.receipt):
        return message
    event = Receive(receipt.state, receipt.reason or "", receipt.code[:_LONGEST_CODE])
    changed = machine.apply(message, event, tx.now)
    if message.watches:
        expect_receipts(tx, message.watches)
        before, after = _has_failed(message), _has_failed(changed)
        if after is None:
            rates.release(tx, message)
        elif after != before:
            rates.count(tx, message, failed=after, is_change=before is not None)
    return changed


def catch_up(tx: Transaction, rates: FailureRates, message: Message, *, has_webhook: bool) -> Message:
    """For a message that has just turned out to be sent."""
    may_have_come = has_webhook and message.provider_id
    if may_have_come and (receipt := early_receipts.find(tx, message.upstream, message.provider_id)):
        return join(tx, rates, message, receipt)
    if message.watches:
        rates.count_taken(tx, message)
    return message


def _has_failed(message: Message) -> bool | None:
    """None while it has no outcome. An opt-out is the person's choice, and says nothing of the line."""
    if not message.receipt or message.receipt_reason == "opted_out":
        return None
    return message.receipt == "undelivered"

"""Messages whose gateway died in the middle of an attempt."""

from functools import partial

from msgspec.structs import replace

from gateway import keys
from gateway.delivery import lanes
from gateway.delivery.context import Context, Route
from gateway.delivery.message import DEFERRED, SENDING, UNKNOWN, Message
from gateway.store.base import Transaction

_PAGE = 200


def may_repeat(route: Route, message: Message, at: int) -> bool:
    """Whether a message that may have been sent can be attempted again."""
    return at < message.dedupes_until or route.upstream.retry.unknown == "resend"


def adopt(ctx: Context, tx: Transaction, old: Message) -> Message:
    """Its attempt may have arrived. If the outbox has the request and a repeat is harmless, it goes again."""
    message = replace(old, in_doubt=True, owner="", attempts=old.attempts + 1, tries=old.tries + 1)
    message.reason = "its gateway stopped, or lost the store, mid-attempt"
    route = ctx.routes.get(old.upstream)
    if route and old.has_request and may_repeat(route, old, tx.now):
        message.status, message.due = DEFERRED, tx.now
        message.deadline = max(old.deadline, tx.now + route.upstream.retry.give_up_after)
    else:
        message.status, message.own_lanes = UNKNOWN, []
    message.timeline = old.with_step(tx.now, message.status, message.reason)
    ctx.journal.save(tx, old, message)
    lanes.move(tx, ctx.journal, old, message)
    return message


async def adopt_orphans(ctx: Context) -> None:
    for upstream in await ctx.upstream_names():
        after = ""
        while ids := await ctx.store.members(keys.log(upstream, SENDING), after=after, limit=_PAGE):
            after = ids[-1]
            # Found first and taken apart, so that no write has to win a race with the living gateways' messages.
            orphans = await ctx.store.transact(
                partial(_orphans, ctx, [i for i in ids if i not in ctx.active])
            )
            if orphans:
                for message in await ctx.store.transact(partial(_adopt_all, ctx, [m.id for m in orphans])):
                    ctx.observer.settled(message)


def _orphans(ctx: Context, ids: list[str], tx: Transaction) -> list[Message]:
    sending = [message for message in ctx.journal.load_many(tx, ids) if message.status is SENDING]
    return [message for message in sending if not ctx.is_attended(tx, message)]


def _adopt_all(ctx: Context, ids: list[str], tx: Transaction) -> list[Message]:
    return [adopt(ctx, tx, message) for message in _orphans(ctx, ids, tx)]

"""Posting notifications. One stays queued until its success is recorded, so a crash repeats it and never loses it."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

import orjson
import structlog
from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys, tasks
from gateway.clock import DAY, NEVER, SECOND, rfc3339
from gateway.config.model import Notify
from gateway.delivery.ports import NeverSent, NoAnswer
from gateway.journal import notifications
from gateway.journal.messages import Journal
from gateway.journal.notifications import Notification
from gateway.message.record import Message
from gateway.notify.receiver import Answer, Receiver, backoff
from gateway.notify.signature import signed
from gateway.observer import Observer
from gateway.providers.base import retry_after
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.upstreams import Upstreams
from gateway.wire import Request, Response

Post = Callable[[Notify, Request], Awaitable[Response]]  # raises NeverSent or NoAnswer
Show = Callable[[Message], object]

AT_ONCE = 32

_LEASE = 10 * SECOND
_LOOK_AGAIN = SECOND
_PAGE = 4 * AT_ONCE

log = structlog.get_logger()


class _Step(Struct):
    """What one transaction came to."""

    before: Receiver
    after: Receiver
    to_post: dict[str, tuple[str, Message]] = {}  # by member: the notification's id, and its message
    dropped: list[str] = []  # why, for each


class Notifier:
    def __init__(
        self,
        store: Store,
        vault: Vault,
        journal: Journal,
        upstreams: Upstreams,
        observer: Observer,
        name: str,
        post: Post,
        show: Show,
    ) -> None:
        self._store, self._vault, self._journal, self._upstreams = store, vault, journal, upstreams
        self._observer, self._name, self._post, self._show = observer, name, post, show
        self._posting: dict[str, asyncio.Task[Answer]] = {}  # by member, until the answer is recorded
        self._tries_newest = False
        self.woken = asyncio.Event()
        journal.on_notification = self.woken.set

    async def turn(self) -> int | None:
        """Record the answers that have come, and start the posts that are due. Returns how long to pause."""
        self.woken.clear()
        if (settings := self._upstreams.config.notify) is None:
            return None
        store = self._store
        answers = {member: post.result() for member, post in self._posting.items() if post.done()}
        front = await store.members(keys.NOTIFICATIONS, limit=_PAGE)
        if not (front or self._posting):
            return self._pause_until(NEVER)
        waiting = [member for member in front if member not in self._posting]
        excess = (await store.transact(notifications.size)).used - len(answers) - settings.size
        newest = await self._newest_untried() if self._tries_newest else []

        step = await store.transact(partial(self._step, settings, answers, waiting, newest, excess))
        self._report(step, answers)
        for member in answers:
            del self._posting[member]
        for member, (notification_id, message) in step.to_post.items():
            self._posting[member] = post = asyncio.create_task(self._tell(settings, notification_id, message))
            post.add_done_callback(lambda _: self.woken.set())
        # Trials alternate, so that notifications which the application always refuses cannot hide that it is back.
        self._tries_newest = step.after.is_down and step.after.trials % 2 == 1

        if step.dropped or (answers and not step.to_post):
            return 0
        now, rests_until = store.clock.now(), step.after.rests_until
        if step.after.poster not in ("", self._name) or rests_until > now:
            # Not woken by each new notification, of which there may be thousands a second.
            await asyncio.sleep(min(_LOOK_AGAIN, rests_until - now if rests_until > now else NEVER) / SECOND)
            return self._pause_until(rests_until)
        dues = (keys.parse_due_member(member)[0] for member in waiting if member not in step.to_post)
        return _LOOK_AGAIN if self._posting else self._pause_until(next(dues, now))

    async def stop(self) -> None:
        await tasks.cancel(self._posting.values())

    def _pause_until(self, moment: int) -> int | None:
        pause = max(0, moment - self._store.clock.now())
        if self._store.shared:  # nothing wakes it for what other gateways queue
            return min(pause, _LOOK_AGAIN)
        return None if moment == NEVER else pause

    async def _newest_untried(self) -> list[str]:
        before = keys.due_member(notifications.UNTRIED + 1, "")
        return await self._store.members(keys.NOTIFICATIONS, before=before, limit=1, reverse=True)

    def _step(
        self,
        settings: Notify,
        answers: dict[str, Answer],
        waiting: list[str],
        newest: list[str],
        excess: int,
        tx: Transaction,
    ) -> _Step:
        stored = tx.get(keys.NOTIFY_RECEIVER)
        receiver = msgpack.decode(stored, type=Receiver) if stored else Receiver()
        step = _Step(receiver, receiver)
        if self._store.shared and receiver.poster != self._name and receiver.leased_until > tx.now:
            # What was delivered is done. The rest is the new poster's to try.
            self._record(tx, receiver, {member: each for member, each in answers.items() if each.is_success})
            return step
        receiver = self._record(tx, receiver, answers)

        for member, notification in notifications.load(tx, self._vault, waiting[: max(0, excess)]).items():
            notifications.remove(tx, member, notification)
            step.dropped.append("overflowed")
        in_flight = len(self._posting) - len(answers)
        if excess <= 0 and receiver.rests_until <= tx.now:
            room = (1 if receiver.is_down else AT_ONCE) - in_flight
            first = [member for member in newest if member not in self._posting and receiver.is_down]
            self._take(tx, settings, first or waiting, max(0, room), step)

        # The lease is given up between trials, since the trouble may be this gateway's own network.
        is_posting = bool(in_flight or step.to_post)
        poster, leased_until = (self._name, tx.now + _LEASE) if is_posting else ("", 0)
        step.after = replace(receiver, poster=poster, leased_until=leased_until)
        if step.after != step.before:
            tx.put(keys.NOTIFY_RECEIVER, msgpack.encode(step.after), tx.now + DAY)
        return step

    def _record(self, tx: Transaction, receiver: Receiver, answers: dict[str, Answer]) -> Receiver:
        for member, notification in notifications.load(tx, self._vault, list(answers)).items():
            receiver = receiver.after(answers[member], tx.now, was_repeat=notification.failures > 0)
            if answers[member].is_success:
                notifications.remove(tx, member, notification)
            else:
                due = tx.now + backoff(notification.failures)
                notifications.put_back(tx, self._vault, member, notification, due)
        return receiver

    def _take(self, tx: Transaction, settings: Notify, members: list[str], room: int, step: _Step) -> None:
        due = [member for member in members if keys.parse_due_member(member)[0] <= tx.now]
        taken: dict[str, Notification] = {}
        for member, notification in notifications.load(tx, self._vault, due[:room]).items():
            if tx.now < notification.at + settings.give_up_after:
                taken[member] = notification
            else:
                notifications.remove(tx, member, notification)
                step.dropped.append("expired")
        found = self._journal.load_many(tx, [each.message.id for each in taken.values()])
        current = {message.id: message for message in found}
        for member, each in taken.items():
            step.to_post[member] = each.id, each.about(current.get(each.message.id))

    async def _tell(self, settings: Notify, notification_id: str, message: Message) -> Answer:
        clock = self._store.clock
        try:
            shown = self._upstreams.shown(message)
            event = {"type": f"message.{message.status}", "timestamp": rfc3339(message.updated)}
            body = orjson.dumps(event | {"data": self._show(shown)})
            request = signed(f"msg_{notification_id}", body, settings.keys, clock.now() - clock.ahead)
            response = await self._post(settings, request)
        except (NeverSent, NoAnswer) as error:
            return Answer(0, str(error))
        except Exception as error:  # one that cannot be written must not stop the rest
            log.exception("a notification could not be posted", id=message.id)
            return Answer(500, type(error).__name__)
        return Answer(response.status, f"HTTP {response.status}", retry_after(response, clock.now()))

    def _report(self, step: _Step, answers: dict[str, Answer]) -> None:
        for answer in answers.values():
            self._observer.notified("delivered" if answer.is_success else "failed")
        for why in step.dropped:
            self._observer.notified(why)
        failure = next((each.reason for each in answers.values() if not each.is_success), "")
        if step.after.is_down and not step.before.is_down:
            log.error(
                "notify.url keeps failing; notifications are kept, and tried one at a time", reason=failure
            )
        elif step.before.is_down and not step.after.is_down:
            log.info("notify.url works again")
        elif step.after.failures and not step.before.failures:
            log.warning("a notification failed, and will be posted again", reason=failure)

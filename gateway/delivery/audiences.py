"""How many deliveries a send to unnamed recipients may make."""

from gateway.delivery.context import Context
from gateway.delivery.job import Job


class Audiences:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx

    def subscribers(self, upstream: str) -> int | None:
        subscribers = self._ctx.routes[upstream].upstream.subscribers
        return subscribers if isinstance(subscribers, int) else None

    async def size_up(self, job: Job) -> None:
        subscribers = job.route.upstream.subscribers
        job.subscribers = subscribers if isinstance(subscribers, int) else None
        if job.call.audience:
            job.audience = (job.subscribers or 1) * job.call.copies

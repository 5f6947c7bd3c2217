"""Whether this gateway is fit to serve, told alike to `/readyz`, the metrics and the console."""

from dataclasses import dataclass

from gateway import keys
from gateway.admin import logs
from gateway.admin.exchange import Document
from gateway.admin.metrics import Metrics
from gateway.clock import SECOND
from gateway.journal.shedding import Shedder
from gateway.store.base import Store, StoreUnavailable
from gateway.supervisor import Supervisor
from gateway.upkeep import Upkeep


@dataclass(frozen=True, slots=True)
class Vitals:
    store: Store
    upkeep: Upkeep
    shedder: Shedder
    supervisor: Supervisor

    @property
    def store_takes_writes(self) -> bool:
        return self.upkeep.store_is_up and not self.store.is_full

    async def why_unready(self) -> str | None:
        try:
            await self.store.get(keys.heartbeat(self.upkeep.owners.name))
        except StoreUnavailable:
            return "the store is unavailable"
        if not self.store_takes_writes:
            return "the store is full" if self.store.is_full else "the store takes no writes"
        vital = (loop for loop in self.supervisor.troubles() if loop.is_vital)
        return next((f"the {loop.name} loop is {loop.trouble}" for loop in vital), None)

    def status(self) -> Document:
        return {
            "clock_ahead_seconds": self.store.clock.ahead / SECOND,
            "troubled_loops": {loop.name: loop.trouble for loop in self.supervisor.troubles()},
            "store": {
                "used": self.shedder.fullness,
                "shedding": self.shedder.is_shedding,
                "records_shed": self.shedder.shed,
                "full": self.store.is_full,
            },
        }

    def report(self, metrics: Metrics) -> None:
        metrics.clock_ahead.set(self.store.clock.ahead / SECOND)
        metrics.store_used.set(self.shedder.fullness)
        metrics.records_shed.counts[()] = self.shedder.shed
        metrics.log_lines_lost.counts[()] = logs.lines_lost()
        for loop in self.supervisor.loops.values():
            metrics.loop_up.labels(loop.name).set(not loop.trouble)
            metrics.loop_restarts.counts[loop.name,] = loop.restarts

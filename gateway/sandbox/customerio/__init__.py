"""The Customer.io stand-in: one workspace, with its App, Track and Pipelines APIs."""

from collections.abc import Mapping

from gateway.sandbox.customerio.broadcasts import Broadcasts
from gateway.sandbox.customerio.data import Data
from gateway.sandbox.customerio.transactional import Transactional
from gateway.sandbox.customerio.workspace import Settings
from gateway.sandbox.standin import Handler

__all__ = ["CustomerIO", "Settings"]


class CustomerIO(Transactional, Broadcasts, Data):
    def routes(self) -> Mapping[str, Handler]:
        return {**Transactional.routes(self), **Broadcasts.routes(self), **Data.routes(self)}

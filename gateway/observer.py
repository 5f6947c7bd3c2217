"""Who is told what happened. The logic knows nothing of metrics or logs."""

from collections.abc import Mapping, Sequence

from gateway.message.record import Message
from gateway.policy.checks import Check
from gateway.providers.base import Event
from gateway.upstreams import Upstream


class Observer:
    """Ignores everything. Metrics, logs and the simulator override what they care for."""

    def decided(self, decisions: Mapping[str, str]) -> None:
        """What each policy decided about one call."""

    def charged(self, checks: Sequence[Check], message: Message | None = None) -> None:
        """An inbound message has no record."""

    def settled(self, message: Message) -> None:
        """A message was deferred, or reached a state that only an operator can move it from."""

    def replayed(self) -> None:
        """A repeat of a request was given the first answer again."""

    def receipted(self, message: Message) -> None:
        """A sent message's receipt changed. One that came before the provider's answer is on it when it settles."""

    def refused(self, message: Message) -> None:
        """The provider turned down this very message."""

    def heard(self, upstream: Upstream, event: Event) -> None:
        """An authentic webhook was read."""

    def notified(self, result: str) -> None:
        """A notification was posted, or dropped."""

    def received(self, upstream: str, result: str) -> None:
        """A webhook came."""

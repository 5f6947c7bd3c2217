"""What operators have paused: an upstream, a client or a campaign.

One record lists them, with who and why. A send does not read it: each upstream's state, which a send reads anyway,
has a copy of what applies there.
"""

from collections.abc import Collection, Iterator
from typing import Literal

from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.clock import NEVER
from gateway.config.model import Action
from gateway.delivery import upstream_state
from gateway.delivery.job import Job
from gateway.delivery.upstream_state import UpstreamState
from gateway.message.record import caller_name
from gateway.policy.blocks import Block
from gateway.store.base import Transaction

Kind = Literal["upstream", "client", "campaign"]
KINDS: tuple[Kind, ...] = ("upstream", "client", "campaign")


class Pause(Struct, frozen=True):
    kind: Kind
    name: str
    at: int = 0  # unknown, like who and why, for one that an earlier release made
    who: str = ""
    reason: str = ""

    @property
    def label(self) -> str:
        return _label(self.kind, self.name)


_decode = msgpack.Decoder(list[Pause]).decode


def blocks(job: Job, state: UpstreamState) -> Iterator[Block]:
    """A caller is not told who paused it or why, since its application may show that to anybody."""
    name = job.upstream.name
    belongs_to: tuple[tuple[Kind, str], ...] = (
        ("upstream", name),
        ("client", caller_name(job.client, job.credential)),
        ("campaign", job.fields.get("campaign", "")),
    )
    for kind, value in belongs_to:
        if state.paused if kind == "upstream" else _label(kind, value) in state.paused_parts:
            key, reason = queue_key(name, Pause(kind, value)), f"an operator has paused this {kind}"
            order = "" if kind == "upstream" else key  # each is resumed apart from the others
            yield Block(f"{name}/paused", Action("wait"), NEVER, key, reason, 503, ordered_by=order)


def queue_key(upstream: str, pause: Pause) -> str:
    """Its messages wait in a queue of their own, so they stand in nobody's way."""
    return upstream_state.queue_key(upstream, "paused") + ("" if pause.kind == "upstream" else pause.label)


def in_force(tx: Transaction, upstreams: Collection[str]) -> list[Pause]:
    """Whether an upstream is paused is for its own state to say."""
    listed = _load(tx)
    whole = [Pause("upstream", name) for name in upstreams if upstream_state.load(tx, name).paused]
    return [
        *(listed.get(pause.label, pause) for pause in whole),
        *(pause for pause in listed.values() if pause.kind != "upstream"),
    ]


def switch(tx: Transaction, pause: Pause, upstreams: Collection[str], *, on: bool) -> None:
    listed = _load(tx)
    listed.pop(pause.label, None)
    if remaining := [*listed.values(), *[pause] * on]:
        tx.put(keys.PAUSES, msgpack.encode(remaining), NEVER)
    else:
        tx.delete(keys.PAUSES)
    if pause.kind == "upstream":
        upstream_state.save(tx, pause.name, replace(upstream_state.load(tx, pause.name), paused=on))
    else:
        copy_to(upstreams, tx)


def copy_to(upstreams: Collection[str], tx: Transaction) -> None:
    """Also for an upstream that is new to the policy file."""
    parts = frozenset(label for label, pause in _load(tx).items() if pause.kind != "upstream")
    for name in upstreams:
        if (state := upstream_state.load(tx, name)).paused_parts != parts:
            upstream_state.save(tx, name, replace(state, paused_parts=parts))


def _load(tx: Transaction) -> dict[str, Pause]:
    stored = tx.get(keys.PAUSES)
    return {pause.label: pause for pause in _decode(stored)} if stored else {}


def _label(kind: Kind, name: str) -> str:
    """A campaign is named in any case, as in a policy's `match`."""
    return keys.count_name([(kind, name.lower() if kind == "campaign" else name)])

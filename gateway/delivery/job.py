"""A request as it was read. It never changes: a trim or a reload makes another job."""

from collections.abc import Mapping, Sequence
from typing import Literal

from msgspec import Struct

from gateway.clock import NEVER
from gateway.providers.call import Call
from gateway.upstreams import Upstream


class Identity(Struct, frozen=True, gc=False):
    """How a repeat of the request is recognised."""

    tag: str  # of its idempotency key, or else its fingerprint
    fingerprint: str
    keyed_by: Literal["header", "provider", ""]


class Job(Struct, frozen=True, kw_only=True, gc=False):
    id: str  # of its message
    upstream: Upstream
    call: Call
    fields: dict[str, str]
    private: Mapping[str, str] = {}  # what the fields that are concealed stand for
    scope: str
    tags: Sequence[str]  # of `call.recipients`
    credential: str  # a tag
    client: str = ""  # its name, where the policy file has `clients`
    is_anonymous: bool = False  # it has no credential, and the gateway holds none
    key: str = ""  # the idempotency key for the provider
    identity: Identity | None = None
    consent: str = ""  # the caller's evidence of it

    # The gateway's own reads yield to everybody: they never wait and are never retried.
    origin: Literal["caller", "outbox", "gateway"] = "caller"
    is_logged: bool = False
    can_defer: bool = False
    arrived: int  # from its caller, or from the outbox
    asked_at: int  # by its caller, or by an operator
    expires_at: int = NEVER  # no attempt starts later
    lifetime: int = 0  # from `Sendgate-Expires`
    priority: int = 0

    subscribers: int | None = None
    audience: int | None = None  # deliveries to recipients that it does not name
    cost_is_guessed: bool = False

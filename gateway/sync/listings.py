"""Reading what a provider has for one recipient: its list, and the messages that webhooks have named."""

from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from gateway.clock import HOUR, Clock
from gateway.providers.call import Call
from gateway.providers.lookups import Listed
from gateway.providers.moments import moment
from gateway.sync.matching import Doubt, Listing
from gateway.sync.questions import Read, Unanswered, ask
from gateway.upstreams import Upstream
from gateway.wire import Headers, Request, Response, Unreadable

MOST_SIGHTINGS = 50

_MOST_PAGES = 10
_MOST_VIEWS = 5
_REACH = HOUR  # how far before the attempt the list is asked to start; the provider's clock is not known yet


async def read_listing(
    read: Read, clock: Clock, upstream: Upstream, call: Call, began: int, sighted: Sequence[str]
) -> Listing | Doubt:
    """With the credential that `call` came with, or the upstream's."""
    adapter, messages, sent_with = upstream.adapter, upstream.message_list, call.request.headers
    assert messages
    headers = Headers({name: sent_with[name] for name in adapter.credential_headers if name in sent_with})

    async def answer_to(request: Request) -> Response:
        if upstream.config.credentials:
            request = adapter.with_credentials(request, upstream.config.credentials)
        return await ask(read, upstream, request, lambda response: response)

    asked_at, ahead, rows = clock.now(), 0, dict[str, Listed]()
    start: str | None = ""
    try:
        for _ in range(_MOST_PAGES):
            response = await answer_to(messages.request(call, headers.copy(), began - _REACH, start or ""))
            if (page := messages.page(response)) is None:
                raise Unanswered("the answer was not a list of messages")
            if date := moment(response.headers.get("Date", "")):
                ahead = date - clock.now()
            rows |= {row.id: row for row in page.rows}
            if (start := page.following) is None:
                break
    except (Unanswered, Unreadable) as error:
        return Doubt(f"the look-up failed: {error}")
    if abs(ahead) > _REACH // 2:
        return Doubt("the provider's clock is far from the gateway's")

    for unlisted in [each for each in dict.fromkeys(sighted) if each not in rows][:_MOST_VIEWS]:
        with suppress(Unanswered, Unreadable):
            if row := messages.viewed(await answer_to(messages.view(call, headers.copy(), unlisted))):
                rows[row.id] = row
    return Listing(
        [replace(row, created=row.created and row.created - ahead) for row in rows.values()],
        asked_at,
        abs(ahead),
        is_whole=start is None and len(sighted) < MOST_SIGHTINGS,
        unread=[each for each in sighted if each not in rows],
    )

"""Lines as their provider last described them."""

from gateway.admin.exchange import Document, moment
from gateway.journal import lines
from gateway.store.base import Store, Transaction
from gateway.upstreams import Upstreams


async def by_upstream(store: Store, upstreams: Upstreams) -> dict[str, list[Document]]:
    names = [name for name, upstream in upstreams.items() if upstream.lines]
    return await store.transact(lambda tx: {name: _shown(tx, name) for name in names}) if names else {}


def _shown(tx: Transaction, upstream: str) -> list[Document]:
    view, shown = lines.load(tx, upstream), list[Document]()
    for line in view.lines:
        state, usage = view.state(line, tx.now), view.usage_of(line, tx.now)
        allowances = usage.allowances if usage else []
        shown.append(
            {
                "line": line,
                "state": state,
                "takes_new_contacts": state not in lines.CLOSED,
                "new_contacts": [{"per": a.period, "used": a.used, "limit": a.limit} for a in allowances],
                "read_at": moment(max(view.health_read, view.usage_read)),
            }
        )
    return shown

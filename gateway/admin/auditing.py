"""Wording the audit log's entries, and `/api/audit`.

Every request that may change something is recorded here, so a new route needs to do nothing. An entry holds no secret
and no address: it takes named parts of a request, never the whole, and free text is searched for both.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import fields
from socket import gethostname
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from msgspec.structs import replace

from gateway.admin import exchange, guard
from gateway.admin.audit import AuditLog, Entry
from gateway.admin.delivery_log import is_id
from gateway.admin.exchange import ApiError, Document, answer, moment
from gateway.config.model import Config
from gateway.message.ids import created_at

_LONGEST_TEXT = 500
_REASON = web.RequestKey("reason", str)
# An email, or ten digits or more with what people write between them. Dates, times and message ids are left alone.
_ADDRESS = re.compile(
    r"(?P<harmless>\b\d{4}-\d\d-\d\d\b|\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\b)"
    r"|[^\s@<>(),;]+@[^\s@<>(),;]+\.\w+"
    r"|\+\d(?:[ ()./-]{0,2}\d){6,}|\(?\b\d(?:[ ().-]{0,2}\d){9,}\b"
)

Json = dict[str, Any]


def recording(audit: AuditLog, settings: Callable[[], Config]) -> Middleware:
    @web.middleware
    async def record(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not guard.is_action(request):
            return await handler(request)
        asked = _object(await request.read())
        if not isinstance(reason := asked.get("reason") or "", str):
            raise ApiError(400, "`reason` must be text")
        private = [*_secrets(settings()), request.match_info.get("address", ""), str(asked.get("secret", ""))]
        request[_REASON] = reason = _harmless(reason, private)
        action, target = _action_and_target(request)
        entry = Entry(audit.next_id(), guard.user(request).name, action, _harmless(target, private), reason)
        await audit.announce(entry)
        try:
            response = await handler(request)
        except (ApiError, web.HTTPClientError):
            await audit.withdraw(entry)
            raise
        content = response.body if isinstance(response, web.Response) else None
        if done := _completed(entry, asked, _object(content) if isinstance(content, bytes) else {}):
            await audit.record(done)
        else:
            await audit.withdraw(entry)
        return response

    return record


def reason_for(request: web.Request) -> str:
    """As it may be kept."""
    return request[_REASON]


def of_reload(entry_id: str, cause: str, old: Config, result: Config | Exception) -> Entry:
    entry = Entry(entry_id, f"gateway on {gethostname()}", "reload", old.path.name, cause)
    if isinstance(result, Exception):
        return replace(entry, outcome="failed", detail=_harmless(str(result), _secrets(old)))
    return replace(entry, outcome="done", detail=_harmless(_changes(old, result), ()))


def routes(audit: AuditLog) -> list[web.RouteDef]:
    async def entries(request: web.Request) -> web.Response:
        given = exchange.query(request, ("cursor", "limit"))
        if (cursor := given.get("cursor", "")) and not is_id(cursor):
            raise ApiError(400, "`cursor` must be the `next_cursor` of an earlier page")
        found, following = await audit.page(cursor, exchange.page_size(given, default=50, most=200))
        return answer({"entries": list(map(_shown, found)), "next_cursor": following or None})

    return [web.get("/api/audit", entries)]


def _shown(entry: Entry) -> Document:
    return {
        "at": moment(created_at(entry.id)),
        "who": entry.who,
        "action": entry.action,
        "target": entry.target,
        "reason": entry.reason or None,
        "outcome": entry.outcome,
        "detail": entry.detail or None,
        "messages": entry.messages,
    }


def _action_and_target(request: web.Request) -> tuple[str, str]:
    """From a route of the form /api/things/{name}/verb."""
    resource = request.match_info.route.resource
    things, *rest = (resource.canonical if resource else "").removeprefix("/api/").split("/")
    verb = rest[-1] if rest and "{" not in rest[-1] else request.method.lower()
    if things == "people":
        return "erase" if verb == "delete" else verb, "a person"
    name = request.match_info.get("name") or request.match_info.get("id")
    return verb, f"{things.removesuffix('s')} {name}" if name else things


def _completed(entry: Entry, asked: Json, answered: Json) -> Entry | None:
    """None if it was about several messages, and each was refused."""
    entry = replace(entry, outcome="done")
    touched = [answered] if "timeline" in answered else answered.get("messages")
    if isinstance(touched, int):
        return replace(entry, detail=_count(touched))
    if touched is None:
        return entry
    if not (ids := [message["id"] for message in touched]):
        return None
    detail = "ignoring the limits" if asked.get("ignore_limits") else ""
    if "sent" in asked:
        detail = "as sent" if asked["sent"] else "as not sent"
    return replace(
        entry, target=_count(len(ids)) if ids[1:] else f"message {ids[0]}", detail=detail, messages=ids
    )


def _changes(old: Config, new: Config) -> str:
    """Only names, since a value may be a secret."""
    before, after = _parts(old), _parts(new)
    changes = {
        "added": [name for name in after if name not in before],
        "changed": [name for name in after if name in before and before[name] != after[name]],
        "removed": [name for name in before if name not in after],
    }
    return (
        "; ".join(f"{verb} {', '.join(names)}" for verb, names in changes.items() if names)
        or "no setting changed"
    )


def _parts(config: Config) -> dict[str, object]:
    def settings(owner: Any, prefix: str, *others: str) -> dict[str, object]:
        return {prefix + f.name: getattr(owner, f.name) for f in fields(owner) if f.name not in others}

    derived = ("path", "sources", "warnings", "redefined")
    return {
        **settings(config, "", "upstreams", "policies", "clients", "admin", *derived),
        **settings(config.admin, "admin.", "users"),
        **{f"upstream {name}": settings(each, "", "policies") for name, each in config.upstreams.items()},
        **{f"policy {policy.name}": policy for policy in config.all_policies()},
        **{f"client {client.name}": client for client in config.clients},
        **{f"user {user.name}": user for user in config.admin.users},
    }


def _secrets(config: Config) -> list[str]:
    return [
        *(user.token for user in config.admin.everybody),
        *(token for client in config.clients for token in client.tokens),
        *(each.credentials.secret for each in config.upstreams.values() if each.credentials),
    ]


def _harmless(text: str, private: Iterable[str]) -> str:
    text = text.strip()[: 20 * _LONGEST_TEXT].encode(errors="replace").decode()
    for each in filter(None, map(str.strip, private)):
        text = re.sub(rf"(?i)(?<!\w){re.escape(each)}(?!\w)", "[hidden]", text)
    text = _ADDRESS.sub(lambda found: found["harmless"] or "[hidden]", text[: 2 * _LONGEST_TEXT])
    return text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 1]}…"


def _object(content: bytes) -> Json:
    """What is no JSON object is left for the route to refuse, or to ignore."""
    try:
        return msgspec.json.decode(content, type=Json)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return {}


def _count(messages: int) -> str:
    return f"{messages:,} message{'s' * (messages != 1)}"

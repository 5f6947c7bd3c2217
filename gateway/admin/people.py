"""`/api/people/{address}`: what is known of a person, their opt-outs, and erasing them."""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Annotated

from aiohttp import web
from msgspec import Meta, Struct

from gateway.admin.exchange import ApiError, Document, answer, body, moment
from gateway.people import opt_outs
from gateway.people.by_operator import NoSuchThing, OperatorChoices
from gateway.people.erasure import Erasure, StillSending
from gateway.people.lookup import Dossier, Lookup
from gateway.policy.prices import shown
from gateway.policy.rulebook import Rule
from gateway.store.vault import Vault
from gateway.upstreams import Upstreams

LONGEST_ADDRESS = 1000

_Text = Annotated[str, Meta(max_length=500)]


class _Decision(Struct, forbid_unknown_fields=True):
    reason: _Text
    scope: _Text = ""
    channel: _Text = ""


def routes(
    lookup: Lookup, erasure: Erasure, choices: OperatorChoices, subscribers: Callable[[str], int | None]
) -> list[web.RouteDef]:
    async def look_up(request: web.Request) -> web.Response:
        dossier = await lookup.look_up(_address(request), subscribers)
        return answer(_describe(dossier, lookup.vault, lookup.upstreams, lookup.store.clock.now()))

    async def erase(request: web.Request) -> web.Response:
        try:
            return answer(await erasure.erase(_address(request)))
        except StillSending as error:
            raise ApiError(409, str(error)) from None

    async def decide(act: Callable[..., Awaitable[None]], request: web.Request) -> web.Response:
        given = await body(request, _Decision)
        if not (reason := given.reason.strip()):
            raise ApiError(400, "`reason` is empty; say who asked for this, and how")
        try:
            await act(_address(request), reason, given.scope, given.channel)
        except NoSuchThing as error:
            raise ApiError(400, str(error)) from None
        return await look_up(request)

    path = "/api/people/{address:.+}"
    return [
        web.get(path, look_up),
        web.delete(path, erase),
        web.post(f"{path}/opt-out", partial(decide, choices.record)),
        web.post(f"{path}/opt-in", partial(decide, choices.lift)),
    ]


def _address(request: web.Request) -> str:
    address = request.match_info["address"].strip()
    if not 0 < len(address) <= LONGEST_ADDRESS:
        raise ApiError(400, f"an address has 1 to {LONGEST_ADDRESS} characters")
    return address


def _describe(dossier: Dossier, vault: Vault, upstreams: Upstreams, now: int) -> Document:
    """An address is null where only its hash is stored."""
    names, known = dossier.names, dossier.contacts.items()
    shown = upstreams.conceal_scope
    refusals = list(_opt_outs(dossier, vault, shown))
    caps, streaks = _counts(dossier)
    is_counted = any(fit.used for _, _, fit in dossier.counts)
    return {
        "known": bool(known or dossier.consents or is_counted),
        "addresses": sorted({names[tag] for tag, _ in known if tag in names}),
        "address_count": len(known),
        "opted_out": bool(refusals),
        "opt_outs": refusals,
        "subscriptions": list(_subscriptions(dossier, shown)),
        "consents": [
            {
                "address": names.get(tag),
                "scope": shown(each.scope),
                "at": moment(each.at),
                "evidence": each.text,
            }
            for tag, given in dossier.consents.items()
            for each in given
        ],
        "lines": [
            {"address": names.get(tag), "upstream": upstream, "line": line}
            for tag, contact in known
            for upstream, line in contact.lines.items()
        ],
        "conversations": list(_conversations(dossier, upstreams.rules(), now)),
        "streaks": streaks,
        "caps": caps,
    }


def _opt_outs(dossier: Dossier, vault: Vault, shown: Callable[[str], str]) -> Iterator[Document]:
    for tag, contact in dossier.contacts.items():
        for scope in contact.opted_out:
            for each in opt_outs.choices(contact, scope):
                if each.opted_out:
                    yield {
                        "address": dossier.names.get(tag),
                        "scope": shown(scope),
                        "at": moment(each.at),
                        "kind": "unsubscribe" if each.is_unsubscribe else "stop",
                        "channel": each.channel or None,
                        "lines": each.lines,
                        "reason": vault.unseal(each.reason).decode() if each.reason else None,
                        "reopened": [
                            {
                                "scope": shown(where),
                                "channel": by.channel or None,
                                "lines": by.lines,
                                "at": moment(by.at),
                            }
                            for where, by in opt_outs.exceptions(contact, scope, each)
                        ],
                    }


def _subscriptions(dossier: Dossier, shown: Callable[[str], str]) -> Iterator[Document]:
    for scope, user in dossier.users:
        for each in user.subscriptions:
            yield {
                "id": each.id.partition(":")[2] or None,
                "scope": shown(scope),
                "external_id": user.aliases.get("external_id"),
                "type": each.kind,
                "address": each.address or None,
                "status": each.standing,
                "notification_types": each.code,
                "last_active": moment(each.last_active),
            }


def _conversations(dossier: Dossier, rules: list[Rule], now: int) -> Iterator[Document]:
    """`windows` has the policies that a recent message lifts, and until when."""
    exemptions = {rule.policy.name: rule.policy.unless for rule in rules if rule.policy.unless}
    for tag, contact in dossier.contacts.items():
        for line in contact.heard | contact.told:
            heard, told = contact.heard.get(line, 0), contact.told.get(line, 0)
            ends = {
                name: max(heard + unless.replied_within, max(heard, told) + unless.conversation_within)
                for name, unless in exemptions.items()
            }
            yield {
                "address": dossier.names.get(tag),
                "line": line,
                "last_reply": moment(heard),
                "last_sent": moment(told),
                "windows": [
                    {"policy": name, "until": moment(end)} for name, end in ends.items() if end > now
                ],
            }


def _counts(dossier: Dossier) -> tuple[list[Document], list[Document]]:
    """Every count that holds something, and one empty row for each policy that has none."""
    caps: list[Document] = []
    streaks: list[Document] = []
    listed = set()
    for count, maximum, fit in sorted(dossier.counts, key=lambda each: -each[2].used):
        name, unit = count.rule.policy.name, count.limit.unit
        if not fit.used and (name in listed or unit in ("gap", "attempts")):
            continue
        listed.add(name)
        row: Document = {
            "policy": name,
            "per": count.per if fit.used else {},
            "address": dossier.names.get(count.tag) if fit.used and count.rule.by == "tag" else None,
            "used": shown(unit, fit.used),
            "max": shown(unit, maximum),
            "left": shown(unit, max(0, maximum - fit.used)),
        }
        if unit == "streak":
            streaks.append(row)
        else:
            caps.append(row | {"frees_at": moment(fit.frees_at)})
    return caps, streaks

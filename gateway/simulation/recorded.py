"""What a recording says of a request or a webhook: no credential, no text, and pseudonyms for addresses."""

from collections.abc import Sequence
from functools import partial

from gateway.addresses import usual_form
from gateway.clock import rfc3339
from gateway.delivery.intake import EXPIRES_HEADER, LABEL_HEADERS
from gateway.delivery.job import Identity, Job
from gateway.providers.base import Event
from gateway.providers.call import Call
from gateway.providers.facts import (
    AliasDeleted,
    Consent,
    Contacted,
    Fact,
    GroupSeen,
    Replied,
    Subscription,
    SubscriptionDeleted,
    UserDeleted,
    UserSeen,
)
from gateway.simulation import neutral
from gateway.simulation.neutral import NeutralCall, NeutralConsent, NeutralEvent, NeutralFact
from gateway.simulation.pseudonyms import Pseudonyms
from gateway.wire import json_response
from gateway.written import CLIENT_HEADER

_CALLS_OWN = frozenset({"upstream", "operation", "direction", "channel", "account", "line"})


def request_line(job: Job, pseudonyms: Pseudonyms) -> dict[str, object]:
    call, request, token = job.call, job.call.request, pseudonyms.token
    headers, own_fields, identity = {}, {}, job.identity or Identity("", "", "")
    for name, value in job.fields.items():
        if not value or (name in _CALLS_OWN and name not in call.fields):
            continue
        if name == "country" and name in job.upstream.optional_fields:  # its recipients' pseudonyms keep it
            continue
        if name == "client" and name in job.upstream.optional_fields:
            headers[CLIENT_HEADER] = value
        elif name == "content" and name in job.upstream.optional_fields:
            own_fields[name] = pseudonyms.value(name, value)
        elif name in LABEL_HEADERS:
            headers[LABEL_HEADERS[name]] = value
        elif name in job.upstream.extractors:
            headers[neutral.field_header(name)] = pseudonyms.value(name, job.private.get(name, value))
        else:  # a built-in adapter's fields are words of its own; a generic one's come from the request
            is_data = bool(job.upstream.config.settings.generic)
            own_fields[name] = pseudonyms.value(name, job.private.get(name, value)) if is_data else value
    if job.lifetime:
        headers[EXPIRES_HEADER] = f"{job.lifetime}ms"
    if job.client:
        headers[CLIENT_HEADER] = job.client
    if identity.keyed_by == "header":
        headers["Idempotency-Key"] = token(identity.tag)
    if call.is_retry:
        headers[neutral.RETRY_HEADER] = "true"
    if job.consent:
        headers["Sendgate-Consent"] = token(job.consent)
    # Requests that were identical must still be, and no others.
    digest = token(
        identity.fingerprint or f"{job.credential} {request.method} {request.path}?{request.query}"
    )
    body = _neutral_call(call, pseudonyms)
    body.fields, body.key = own_fields, token(identity.tag) if identity.keyed_by == "provider" else ""
    if call.operation != "send":  # such as an opt-out made through the provider's API
        body.teaches = _facts(job.upstream.adapter.judge(call, json_response(200, {})).facts, pseudonyms)
    line: dict[str, object] = {
        "at": rfc3339(job.arrived),
        "upstream": job.upstream.name,
        "method": request.method,
        "path": f"{neutral.PATH}?{digest}",
        "headers": headers,
        "body": body,
    }
    if job.is_logged:
        line["send_id"] = token(job.id)
    return line


def receipt_line(
    at: int, upstream: str, message_id: str, word: str, pseudonyms: Pseudonyms
) -> dict[str, object]:
    return {"at": rfc3339(at), "upstream": upstream, "send_id": pseudonyms.token(message_id), "receipt": word}


def _pseudonym(pseudonyms: Pseudonyms, address: str) -> str:
    """Both forms of a number get the same one, unless the policy file spells this one out."""
    own = pseudonyms.address(address)
    return own if own == address else pseudonyms.address(usual_form(address))


def _neutral_call(call: Call, pseudonyms: Pseudonyms) -> NeutralCall:
    address = partial(_pseudonym, pseudonyms)
    return NeutralCall(
        operation=call.operation,
        account=pseudonyms.value("account", call.account),
        channel=call.channel,
        line=call.line,
        recipients=list(dict.fromkeys(map(address, call.recipients))),
        users=sorted(map(address, call.users)),
        known_as=address(call.known_as),
        audience=pseudonyms.token(call.audience),
        copies=call.copies,
        repeats={address(each): count for each, count in call.repeats.items()},
        weight=call.weight,
        segments=call.segments,
        send_at=call.send_at,
        notice=call.notice,
        lifetime=call.lifetime,
        trimmable=call.trimmable,
        takes_line=call.takes_line,
        reaches_opted_out=call.reaches_opted_out,
        needs_consent=list(map(address, call.needs_consent)),
        subscribes=list(map(address, call.subscribes)),
    )


def webhook_line(at: int, upstream: str, event: Event, pseudonyms: Pseudonyms) -> dict[str, object]:
    heard = NeutralEvent(
        _facts(event.facts, pseudonyms),
        pseudonyms.token(event.id),
        pseudonyms.value("account", event.account),
    )
    return {"at": rfc3339(at), "upstream": upstream, "webhook": {neutral.WEBHOOK_KEY: heard}}


def _facts(facts: Sequence[Fact], pseudonyms: Pseudonyms) -> list[NeutralFact]:
    return [_fact(fact, pseudonyms) for fact in facts]


def _fact(fact: Fact, pseudonyms: Pseudonyms) -> NeutralFact:
    """Built member by member, so that one added to a fact is not recorded until it is added here."""
    address = partial(_pseudonym, pseudonyms)
    match fact:
        case Replied():
            return NeutralFact(replied=Replied(address(fact.address), fact.line, fact.at, fact.channel))
        case Contacted():
            return NeutralFact(contacted=Contacted(address(fact.address), fact.line, fact.at))
        case Consent():
            reach = fact.channel, fact.lines, fact.is_unsubscribe
            return NeutralFact(consent=NeutralConsent(address(fact.address), fact.opted_out, fact.at, *reach))
        case GroupSeen():
            members = tuple(map(address, fact.members))
            return NeutralFact(group_seen=GroupSeen(address(fact.address), members, fact.complete))
        case UserSeen():
            aliases = dict(address(f"{label}:{value}").split(":", 1) for label, value in fact.aliases.items())
            subscriptions = tuple(
                Subscription(address(each.id), address(each.address), each.kind, each.standing, each.code)
                for each in fact.subscriptions
            )
            return NeutralFact(user_seen=UserSeen(aliases, subscriptions, fact.complete))
        case UserDeleted():
            return NeutralFact(user_deleted=UserDeleted(address(fact.alias)))
        case AliasDeleted():
            return NeutralFact(alias_deleted=AliasDeleted(address(fact.alias), pseudonyms.label(fact.label)))
        case SubscriptionDeleted():
            return NeutralFact(subscription_deleted=SubscriptionDeleted(address(fact.id)))

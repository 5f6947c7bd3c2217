"""From a test's `send` and `reply` to what the upstream's provider would be sent, or would send."""

from collections.abc import Callable
from dataclasses import replace

import msgspec

from gateway import written
from gateway.addresses import normalise, phone_number
from gateway.clock import SECOND, rfc3339
from gateway.config.problems import suggest
from gateway.providers.base import Event
from gateway.providers.facts import Consent, Fact, Replied
from gateway.simulation import neutral
from gateway.simulation.suite import Draft
from gateway.upstreams import Upstream
from gateway.wire import Headers, Request, Unreadable

DEFAULT_PERSON = "someone"
DEFAULT_LINE = "+12125550000"

_FIRST_NUMBER = 12125550100  # in New York
_ACCOUNTS = {"onesignal": "00000000-0000-4000-8000-000000000000", "twilio": "AC" + "0" * 32}
_SOURCES = {"country": "to", "content": "text"}

Spelled = tuple[str, dict[str, object]]  # a path and a body


class Cast:
    """The people of one test. A name has one phone number and one email, whichever upstream is used."""

    def __init__(self) -> None:
        self._numbers: dict[str, str] = {}
        self._strangers = 0

    def stranger(self) -> str:
        self._strangers += 1
        return f"stranger-{self._strangers}"

    def number(self, who: str) -> str:
        if _is_address(who):
            return who
        return self._numbers.setdefault(who, f"+{_FIRST_NUMBER + len(self._numbers)}")

    def email(self, who: str) -> str:
        return who if _is_address(who) else f"{who}@example.com"


def request_for(upstream: Upstream, draft: Draft, cast: Cast, serial: int = 0) -> Request:
    """Raises Unreadable for what the provider has no words for. Views with one `serial` are identical."""
    adapter, provider = upstream.adapter, upstream.config.provider
    if "client" in draft.fields and "client" in upstream.optional_fields:
        fields = dict(draft.fields)
        draft = replace(
            draft, headers={**draft.headers} | {written.CLIENT_HEADER: fields.pop("client")}, fields=fields
        )
    for name in upstream.optional_fields.intersection(draft.fields):
        raise Unreadable(f"`{name}` is worked out from `{_SOURCES[name]}`; give that instead")
    _check_vocabulary(upstream, draft)
    if not (draft.to or draft.segment):
        draft = replace(draft, to=[DEFAULT_PERSON])
    if not draft.line and adapter.has_lines and not upstream.config.pool:
        draft = replace(draft, line=DEFAULT_LINE)
    headers, own = dict(draft.headers), {}
    for name, value in draft.fields.items():
        if name in upstream.extractors:
            headers[neutral.field_header(name)] = value
        else:
            own[name] = value
    if draft.operation != "send" or provider not in _SPELLERS:
        content = msgspec.json.encode(_neutral(upstream, draft, cast, own))
        return Request("POST", neutral.PATH, str(serial), Headers(headers), content)

    path, body = _SPELLERS[provider](draft, cast, _account(upstream, draft))
    request = written.request(upstream, "POST", path, headers, {k: v for k, v in body.items() if v})
    call = adapter.read(request)
    lost = {
        "channel": draft.channel not in ("", call.channel),
        "from": bool(draft.line) and not call.line,
        "account": draft.account.lower() not in ("", call.account.lower()),
        "segment": bool(draft.segment) and not call.audience,
        "send_at": bool(draft.send_at) and not call.send_at,
        "to": len(call.recipients) < len(set(draft.to)),
    } | {name: call.fields.get(name) != value for name, value in own.items()}
    if key := next((name for name, is_lost in lost.items() if is_lost), None):
        raise Unreadable(f"`send` cannot give {provider} this `{key}`; remove it, or write a `request`")
    return request


def reply_from(upstream: Upstream, sender: Draft, text: str, cast: Cast) -> Event:
    """Raises Unreadable."""
    call = upstream.adapter.read(request_for(upstream, replace(sender, segment=""), cast))
    line = call.line or next(iter(upstream.config.pool), "")
    facts: list[Fact] = [Replied(address, line, channel=call.channel) for address in call.recipients]
    if (opted_out := upstream.config.settings.keywords.opts_out(text)) is not None:
        lines = (line,) if line else ()
        facts += [Consent(address, opted_out, None, call.channel, lines) for address in call.recipients]
    return Event("", facts, call.account)


def _check_vocabulary(upstream: Upstream, draft: Draft) -> None:
    adapter = upstream.adapter
    for kind, words, known in (
        ("operation", [draft.operation], adapter.operations),
        ("channel", [draft.channel] if draft.channel and adapter.channels else [], adapter.channels),
        ("field", draft.fields, adapter.own_fields.union(upstream.extractors)),
    ):
        for word in words:
            if word not in known:
                raise Unreadable(f"{upstream.name} has no {kind} `{word}`; {suggest(word, known)}")


def _is_address(who: str) -> bool:
    return "@" in who or who.startswith("+") or phone_number(who, "US") is not None


def _account(upstream: Upstream, draft: Draft) -> str:
    config = upstream.config
    return draft.account or config.settings.account or config.app_id or _ACCOUNTS.get(config.provider, "")


def _neutral(upstream: Upstream, draft: Draft, cast: Cast, fields: dict[str, str]) -> neutral.NeutralCall:
    region, channels = upstream.config.settings.region, upstream.adapter.channels
    channel = draft.channel or (min(channels) if len(channels) == 1 else "")
    address = cast.email if channel == "email" else cast.number
    is_by_id = upstream.config.settings.generic.get("identifies_by") == "id"
    named = (f"id:{who}" if is_by_id else normalise(address(who), region) for who in draft.to)
    return neutral.NeutralCall(
        operation=draft.operation,
        account=_account(upstream, draft),
        channel=channel,
        line=normalise(draft.line, region),
        fields=fields,
        recipients=list(dict.fromkeys(named)),
        audience=draft.segment,
        text=draft.text if draft.operation == "send" and upstream.adapter.reads_content else "",
        send_at=draft.send_at,
        trimmable=not draft.segment,
        takes_line=upstream.adapter.has_lines,
    )


def _channel(draft: Draft, default: str) -> str:
    """An address says which channel is meant."""
    first = next(iter(draft.to), "")
    return draft.channel or ("email" if "@" in first else "sms" if _is_address(first) else default)


def _onesignal(draft: Draft, cast: Cast, app: str) -> Spelled:
    channel = _channel(draft, "push")
    body: dict[str, object] = {
        "app_id": app,
        "target_channel": channel,
        "contents": {"en": draft.text},
        "included_segments": draft.segment and [draft.segment],
        "send_after": draft.send_at and rfc3339(draft.send_at),
    }
    if channel == "email":
        body["email_to"] = list(map(cast.email, draft.to))
    elif channel == "sms":
        body["include_phone_numbers"] = list(map(cast.number, draft.to))
    elif draft.to:
        body["include_aliases"] = {"external_id": list(draft.to)}
    return f"/apps/{app}/inbox" if channel == "inbox" else "/notifications", body


def _sendblue(draft: Draft, cast: Cast, account: str) -> Spelled:
    numbers = list(map(cast.number, draft.to or [DEFAULT_PERSON]))
    body: dict[str, object] = {"from_number": draft.line, "content": draft.text}
    if len(numbers) == 1:
        return "/api/send-message", body | {"number": numbers[0]}
    group = "+".join(sorted(numbers)) if draft.fields.get("group") == "existing" else ""
    return "/api/send-group-message", body | {"numbers": numbers, "group_id": group}


def _twilio(draft: Draft, cast: Cast, account: str) -> Spelled:
    prefix = "" if draft.channel in ("", "sms") else f"{draft.channel}:"
    return f"/2010-04-01/Accounts/{account}/Messages.json", {
        "To": prefix + cast.number(next(iter(draft.to), DEFAULT_PERSON)),
        "From": draft.line and prefix + draft.line,
        "Body": draft.text,
        "ScheduleType": draft.send_at and "fixed",
        "MessagingServiceSid": draft.send_at and "MG" + "0" * 32,
        "SendAt": draft.send_at and rfc3339(draft.send_at),
    }


def _customerio(draft: Draft, cast: Cast, account: str) -> Spelled:
    if draft.segment or len(draft.to) > 1 or draft.fields.get("kind") == "broadcast":
        return "/v1/campaigns/1/triggers", {
            "per_user_data": [{"email" if "@" in who else "id": who} for who in draft.to],
            "recipients": draft.segment and {"segment": {"id": draft.segment}},
            "data": {"text": draft.text},
        }
    channel, (who,) = _channel(draft, "email"), draft.to
    address = {"email": cast.email, "sms": cast.number, "whatsapp": cast.number}.get(channel)
    return f"/v1/send/{channel}", {
        "to": address and address(who),
        "identifiers": None if address and _is_address(who) else {"email" if "@" in who else "id": who},
        "body": draft.text,
        "send_at": draft.send_at and draft.send_at // SECOND,
    }


_SPELLERS: dict[str, Callable[[Draft, Cast, str], Spelled]] = {
    "onesignal": _onesignal,
    "sendblue": _sendblue,
    "twilio": _twilio,
    "customerio": _customerio,
}

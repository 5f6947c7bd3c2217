"""The other ways in which Twilio reaches a person: Voice, Verify, Notify, Studio and Conversations."""

from collections.abc import Callable, Collection, Mapping

import orjson

from gateway.addresses import normalise
from gateway.providers import bodies
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.routes import Parameters
from gateway.providers.twilio import forms
from gateway.providers.twilio.messages import read_parties, seconds
from gateway.providers.twilio.names import sid
from gateway.wire import Request, Unreadable

_NAMED = ("ToBinding", "Identity")
_UNNAMED = ("Tag", "Segment")
_PUSH = frozenset({"apn", "fcm", "gcm"})
_VERIFY_CHANNELS = {"call": "voice", "email": "email", "whatsapp": "whatsapp"}


def read_call(call: Call, to: str, region: str) -> None:
    body = call.body = forms.fields(call.request, (to, "From"))
    # What follows a SIP address or a client's name is parameters, which may differ with each call.
    call.recipients = [normalise(bodies.required(body, to).partition("?")[0], region)]
    call.channel, call.line = "voice", normalise(lenient_text(body, "From"), region)


def _verification(call: Call, path: Parameters, region: str) -> None:
    call.body = forms.fields(call.request, ("To", "Channel"))
    channel = bodies.text(call.body.get("Channel"), "Channel").strip().lower()
    if channel == "sna":  # the carrier's network checks the number, and the person sees nothing
        call.operation = "other"
        return
    read_parties(call, region)
    call.channel = _VERIFY_CHANNELS.get(channel, "sms")
    _from_verify(call, path)


def _challenge(call: Call, path: Parameters, region: str) -> None:
    call.body = forms.fields(call.request)
    if call.body.get("AuthPayload"):  # it checks a code from an authenticator app
        call.operation = "other"
        return
    call.channel, call.recipients = "push", [f"identity:{path['identity']}"]
    _from_verify(call, path)


def _from_verify(call: Call, path: Parameters) -> None:
    """A code comes from Twilio's own senders, so a STOP that was said to the account's lines does not cover it."""
    call.account, call.reaches_opted_out = sid(path["service"]), True


def _execution(call: Call, path: Parameters, region: str) -> None:
    call.body = forms.fields(call.request, ("To", "From"))
    read_parties(call, region)
    call.campaign = sid(path["flow"])


def _chat(call: Call, path: Parameters, region: str) -> None:
    """Its participants are not in the request, so the conversation stands for them."""
    call.body = forms.fields(call.request)
    call.channel, call.recipients = "conversation", [f"conversation:{path['conversation'].lower()}"]
    call.campaign = lenient_text(call.body, "ContentSid")


def _notification(call: Call, path: Parameters, region: str) -> None:
    lists = forms.lists(call.request, _NAMED + _UNNAMED)
    call.body = {name: values if len(values) > 1 else values[0] for name, values in lists.items()}
    named = [_notified(name, value, region) for name in _NAMED for value in lists.get(name, ())]
    call.recipients = list(dict.fromkeys(address for _, address in named))
    if "Identity" not in lists and (tags := {name: lists[name] for name in _UNNAMED if name in lists}):
        call.audience = bodies.canonical(tags)  # beside identities, a tag only narrows them
    if not (named or call.audience):
        raise Unreadable("one of ToBinding, Identity, Tag and Segment is required")
    call.trimmable = not call.audience
    is_push = not call.audience and all(kind in _PUSH for kind, _ in named)
    call.channel, call.campaign = "push" if is_push else "sms", sid(path["service"])
    if is_push:  # a text has no such expiry
        call.lifetime = seconds(lenient_text(call.body, "Ttl"))


def _notified(name: str, value: str, region: str) -> tuple[str, str]:
    """The type of a binding, if the request gives it, and its address."""
    if name == "Identity":
        return "", f"identity:{value}"
    try:
        binding = orjson.loads(value)
    except orjson.JSONDecodeError:
        binding = None
    kind, address = lenient_text(binding, "binding_type").lower(), lenient_text(binding, "address")
    if not address:
        raise Unreadable("each ToBinding must be a JSON object with an address")
    return kind, f"token:{address}" if kind in _PUSH else normalise(address, region)


def notifying_only(request: Request, keep: Collection[str], region: str) -> Request:
    kept = set(keep)
    request = forms.without(
        request,
        lambda name, value: name in _NAMED and not (value and _notified(name, value, region)[1] in kept),
    )
    if "Identity" in forms.lists(request, ()):
        return request
    # With no identity left to narrow, a tag would choose everybody who has it.
    return forms.without(request, lambda name, _: name in _UNNAMED)


READERS: Mapping[str, Callable[[Call, Parameters, str], None]] = {
    "verification": _verification,
    "challenge": _challenge,
    "notification": _notification,
    "execution": _execution,
    "chat": _chat,
}

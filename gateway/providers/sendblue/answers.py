"""What Sendblue's answers mean. A body can contradict its status, either way."""

from gateway.addresses import normalise
from gateway.providers.base import OPT_OUT, READS, Outcome, Reply
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.facts import Consent, Contacted, Fact, GroupSeen
from gateway.providers.sendblue import groups
from gateway.providers.sendblue.calls import asked_opt_out
from gateway.providers.sendblue.webhooks import says_opted_out

# Sendblue's name for each rule, by the name of the plans' policy that stands for it.
ERROR_KEYS = {
    OPT_OUT: "OPTED_OUT",
    "new-contacts-hourly": "LINE_HOURLY_LIMIT_REACHED",
    "new-contacts-daily": "LINE_DAILY_LIMIT_REACHED",
    "pre-reply": "PRE_REPLY_LIMIT_REACHED",
}

_LINE_LIMITS = {key: policy for policy, key in ERROR_KEYS.items() if key.startswith("LINE_")}
_ABOUT_ONE_CONTACT = ("OPTED_OUT", "PRE_REPLY_", "SMS_LIMIT_REACHED")
_RATE_CODES = frozenset({"429", "4001", "5003", "5509"})
_DOUBTFUL_CODES = frozenset({"5000", "10002"})  # internal error, status unknown


def to_send(by_status: Reply, call: Call, answer: object, region: str) -> Reply:
    if by_status.outcome is Outcome.UNKNOWN:
        return by_status
    reply = _outcome(by_status, answer)
    reply.provider_id = lenient_text(answer, "message_handle")
    reply.line = normalise(lenient_text(answer, "from_number"), region)
    if call.fields["group"] != "none":
        if reply.outcome is Outcome.SENT:
            reply.facts = _group_facts(call, answer, reply.line or call.line, region)
    elif says_opted_out(answer):
        # An update to a card that the gateway never saw has no recipient, but its answer may.
        named = call.recipients or [normalise(lenient_text(answer, "number"), region)]
        reply.facts = [Consent(named[0], True)] if len(named) == 1 and named[0] else []
        reply.is_about_recipient = True
    return reply


def _outcome(by_status: Reply, answer: object) -> Reply:
    code, key = lenient_text(answer, "error_code"), lenient_text(answer, "error_key")
    if policy := _LINE_LIMITS.get(key):
        return Reply(Outcome.NOT_SENT, retriable=False, limited=True, policy=policy)
    if (key or code).startswith(_ABOUT_ONE_CONTACT):
        # Even as a 429, it is no reason to hold the line's other messages.
        return Reply(Outcome.NOT_SENT, is_about_recipient=True)
    if code in _RATE_CODES:
        return Reply(Outcome.NOT_SENT, retriable=True, limited=True)
    if by_status.outcome is Outcome.NOT_SENT:
        return by_status
    if code in _DOUBTFUL_CODES:
        return Reply(Outcome.UNKNOWN, retriable=True)
    return Reply(Outcome.NOT_SENT) if code not in ("", "0") or _is_error(answer) else by_status


def _group_facts(call: Call, answer: object, line: str, region: str) -> list[Fact]:
    if call.fields["group"] == "existing" or not (group := lenient_text(answer, "group_id")):
        return groups.in_message(answer, line, region, is_current=True)
    # Later sends name the group by this id, and it is not a new conversation then.
    address = f"group:{group}"
    return [Contacted(address, line), GroupSeen(address, tuple(call.recipients), complete=True)]


def to_change(by_status: Reply, call: Call, answer: object, region: str) -> Reply:
    """Of a call about consent or a group's members, which teaches something only if it succeeded."""
    if by_status.outcome is not Outcome.SENT:
        return by_status
    if _is_error(answer):
        return Reply(Outcome.NOT_SENT)
    if call.operation == "consent":
        by_status.facts = [Consent(call.recipients[0], _is_opted_out(call, answer))]
    elif call.request.method.upper() in READS:
        by_status.facts = groups.in_view(answer, region)
    else:
        by_status.facts = groups.in_change(call.body, region)
    return by_status


def _is_opted_out(call: Call, answer: object) -> bool:
    """If the request is no plain true or false, the answer says how it was taken. Doubt is an opt-out."""
    answer = answer if isinstance(answer, dict) else {}
    contact = answer["contact"] if isinstance(answer.get("contact"), dict) else {}
    words = (
        str(each).lower() for each in (asked_opt_out(call), answer.get("opted_out"), contact.get("opt_out"))
    )
    return next((word == "true" for word in words if word in ("true", "false")), True)


def _is_error(answer: object) -> bool:
    return lenient_text(answer, "status").upper() in ("ERROR", "DECLINED")

"""What Sendblue's answer to a send means. Its body can contradict its status, either way."""

from gateway.addresses import normalise
from gateway.providers.base import Call, Outcome, Reply
from gateway.providers.bodies import lenient_text
from gateway.providers.facts import Consent, Contacted
from gateway.providers.sendblue.webhooks import says_opted_out

_CONTACT_LIMITS = {
    "LINE_HOURLY_LIMIT_REACHED": "new-contacts-hourly",
    "LINE_DAILY_LIMIT_REACHED": "new-contacts-daily",
}
_RATE_CODES = frozenset({"429", "4001", "5003", "5509"})
_DOUBTFUL_CODES = frozenset({"5000", "10002"})  # internal error, status unknown


def refine(by_status: Reply, call: Call, answer: object, region: str) -> Reply:
    if by_status.outcome is Outcome.UNKNOWN:
        return by_status
    reply = _outcome(by_status, answer)
    reply.provider_id = lenient_text(answer, "message_handle")
    reply.line = normalise(lenient_text(answer, "from_number"), region)
    if call.fields["group"] == "none" and says_opted_out(answer):
        reply.facts = [Consent(contact, True) for contact in call.recipients]
    elif call.fields["group"] == "new" and reply.outcome is Outcome.SENT:
        # Later sends name the group by this id, and it is not a new conversation then.
        group = lenient_text(answer, "group_id")
        reply.facts = [Contacted(f"group:{group}", reply.line or call.line)] if group else []
    return reply


def _outcome(by_status: Reply, answer: object) -> Reply:
    code = lenient_text(answer, "error_code")
    if policy := _CONTACT_LIMITS.get(lenient_text(answer, "error_key")):
        return Reply(Outcome.NOT_SENT, retriable=False, limited=True, policy=policy)
    if code in _RATE_CODES:
        return Reply(Outcome.NOT_SENT, retriable=True, limited=True)
    if by_status.outcome is Outcome.NOT_SENT:
        return by_status
    if code in _DOUBTFUL_CODES:
        return Reply(Outcome.UNKNOWN, retriable=True)
    failed = code not in ("", "0") or lenient_text(answer, "status").upper() in ("ERROR", "DECLINED")
    return Reply(Outcome.NOT_SENT) if failed else by_status

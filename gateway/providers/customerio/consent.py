"""What a write says about people's consent, once Customer.io has taken it."""

from gateway.addresses import normalise
from gateway.providers import bodies
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.customerio import events, people
from gateway.providers.customerio.fields import folded
from gateway.providers.customerio.routes import DATA, PIPELINES
from gateway.providers.facts import Consent
from gateway.providers.routes import Parameters
from gateway.wire import Request, Response, Unreadable


def changed_by(call: Call, route: str, path: Parameters, response: Response, region: str) -> list[Consent]:
    request = call.request
    if route == "optouts":
        return _opt_outs(request, path["person"], region)
    if route == "spam_report":
        return [Consent(normalise(path["email"], region), True, channel="email", is_unsubscribe=True)]
    # Outside its strict mode Pipelines answers 200 even to a wrong key, which proves nothing about the caller.
    if route not in DATA or (route in PIPELINES and request.headers.get("X-Strict-Mode") != "1"):
        return []
    said = {
        at: item.consent for at, item in enumerate(events.items(call, route, path, region)) if item.consent
    }
    refused = _refused(response) if said else set()
    return [each for at, each in said.items() if str(at) not in refused]


def _refused(response: Response) -> set[str]:
    """The places in a batch of what was not taken."""
    errors = folded(response.json()).get("errors")
    return {lenient_text(error, "batch_index") for error in errors} if isinstance(errors, list) else set()


def _opt_outs(request: Request, customer: str, region: str) -> list[Consent]:
    """Each is from one sender on one channel."""
    try:
        entries = folded(bodies.json_object(request)).get("optouts")
        person = people.address(bodies.only(bodies.form(request.query), "id_type") or "id", customer, region)
    except Unreadable:
        return []
    facts = []
    for entry in map(folded, entries if isinstance(entries, list) else ()):
        line = normalise(lenient_text(entry, "from").removeprefix("whatsapp:"), region)
        if line and isinstance(opted_out := entry.get("optout"), bool):
            channel = lenient_text(entry, "channel").lower() or "sms"
            facts.append(Consent(person, opted_out, channel=channel, lines=(line,)))
    return facts

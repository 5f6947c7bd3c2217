"""What a person would read of a Customer.io message. Most of it is in a template, for which its id stands."""

from gateway.providers.call import Call
from gateway.providers.content import members, spelled
from gateway.providers.customerio.fields import folded

_SHOWN = (
    *(
        "body",
        "message",
        "subject",
        "title",
        "preheader",
        "body_plain",
        "plaintext_body",
        "body_amp",
        "amp_body",
    ),
    *("image_url", "attachments", "custom_payload", "push_payload", "content_state", "attributes"),
    *("message_data", "data", "language"),
)


def read(call: Call) -> list[object]:
    body = folded(call.body)
    # Each workspace numbers each kind of template from 1.
    template = call.campaign and f"{call.account}/{call.fields.get('kind')}/{call.campaign}"
    people = body.get("per_user_data")
    personal = {spelled([folded(each).get("data")]) for each in people} if isinstance(people, list) else set()
    return [*members(body, _SHOWN), template, sorted(personal - {""})]

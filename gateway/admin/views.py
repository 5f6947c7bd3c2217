"""A message as the API shows it. Its request, and so its text and credentials, are never read."""

from typing import cast

from gateway.addresses import mask
from gateway.admin import operator
from gateway.admin.exchange import Document, moment
from gateway.message.record import DEFERRED, Message

_RECIPIENTS_LISTED = 3


def summary(message: Message) -> Document:
    """Addresses are masked, so that a listing or an export is no address book."""
    is_deferred = message.status is DEFERRED
    # One that queues behind another is due at its deadline, unless its turn comes first.
    has_a_time = is_deferred and message.due != message.deadline
    return {
        "id": message.id,
        "status": message.status,
        "policy": message.policy or None,
        "reason": message.reason or None,
        "shadow_policies": message.shadowed,
        "receipt": message.shown_receipt or None,
        "receipt_reason": message.receipt_reason or None,
        "upstream": message.upstream,
        "client": message.caller or None,
        "operation": message.operation,
        "channel": message.fields.get("channel"),
        "class": message.fields.get("class"),
        "campaign": message.campaign or None,
        "recipients": [mask(address) for address in message.recipients[:_RECIPIENTS_LISTED]],
        "recipient_count": len(message.recipients),
        "count": message.count,
        "last_refused_at": moment(message.last_refused),
        "attempts": message.attempts,
        "created_at": moment(message.created),
        "updated_at": moment(message.updated),
        "due_at": moment(message.due) if has_a_time else None,
        "deadline": moment(message.deadline) if is_deferred else None,
        "actions": operator.actions(message),
    }


def detail(message: Message) -> Document:
    return summary(message) | {
        "recipients": message.recipients,
        "provider": message.provider,
        "provider_id": message.provider_id or None,
        "public_id": message.public_id or None,
        "fields": message.fields,
        "priority": message.priority,
        "send_at": moment(message.send_at),
        "in_doubt": message.in_doubt,
        "ignore_limits": message.ignore_limits,
        "parent": message.parent or None,
        "children": message.children,
        "kept_until": moment(message.expires),
        "timeline": [
            {"at": moment(step.at), "event": step.event, "detail": step.detail or None}
            for step in message.timeline
        ],
    }


def masked(detail: Document) -> Document:
    """For a viewer."""
    return detail | {"recipients": list(map(mask, cast("list[str]", detail["recipients"])))}

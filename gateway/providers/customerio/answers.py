"""The gateway's own answers, in Customer.io's shapes."""

from gateway.clock import SECOND
from gateway.providers.base import Unsent
from gateway.providers.call import Call
from gateway.providers.customerio import ids
from gateway.providers.routes import Parameters
from gateway.wire import Response, json_response


def error(status: int, reason: str) -> Response:
    """In all three shapes. Node and Ruby read `meta`, and the Pipelines SDK raises KeyError without `code`."""
    errors = [{"detail": reason, "status": str(status)}]
    document = {"meta": {"error": reason}, "errors": errors, "code": str(status), "message": reason}
    return json_response(status, document)


def accepted(call: Call, public_id: str, now: int) -> Response:
    kind = call.fields.get("kind", "")
    given, send_at = ids.bare(public_id), (call.send_at or 0) // SECOND
    match kind:
        case "transactional":
            schedule = {"send_at": send_at} if send_at * SECOND > now else {}
            return json_response(200, {"delivery_id": given, "queued_at": now // SECOND} | schedule)
        case "broadcast" | "repeatable":
            return json_response(200, {"id": ids.as_written(given)})
        case "newsletter":
            state = {"send_state": "scheduled" if send_at else "sending", "scheduled_at": send_at or None}
            return json_response(200, {"newsletter": {"id": ids.as_written(given), "sent_at": None} | state})
        case "live_notification":
            return json_response(200, {"instance_id": call.reference or given})
    return json_response(200, {})


def viewed(call: Call, route: str, path: Parameters, message: Unsent) -> Response:
    """To a call about a message that Customer.io never got."""
    is_given_up = message.status in ("undeliverable", "cancelled", "failed")
    if call.operation == "cancel" and not is_given_up:
        return error(409, f"it may have been sent, and cannot be cancelled: it is {message.status}")
    created, status = message.created // SECOND, {"sendgate_status": message.status}
    match route:
        case "message":
            delivery = {
                "id": message.id,
                "recipient": ",".join(message.recipients),
                "created": created,
                "metrics": {"created": created},
                "failure_message": f"not sent: {message.status}" if is_given_up else None,
            }
            return json_response(200, {"message": delivery | status})
        case "archived_message":
            return error(404, f"the message has no archived copy: it is {message.status}")
        case "trigger":
            trigger = {"id": ids.as_written(message.id), "created_at": created, "processed_at": None}
            return json_response(200, trigger | status)
        case "trigger_errors":
            return json_response(200, {"errors": [], "next": ""} | status)
        case "cancel_trigger":
            named = {"id": ids.bare(message.id), "broadcast_id": path["campaign"]}
            # An adapter has no clock, and clients only ask whether `cancelled_at` is 0.
            times = {"created_at": created, "cancelled_at": created, "processed_at": 0}
            numbers = {name: ids.as_written(value) for name, value in named.items()}
            return json_response(200, {"trigger": numbers | times | status})
        case "live" | "end_live" if call.operation != "send":
            return json_response(200, {"instance_id": message.id} | status)
    if call.operation == "cancel" or call.request.method == "GET":
        state = {"send_state": "drafted" if is_given_up else "scheduled", "sent_at": None}
        newsletter = {"id": ids.as_written(ids.bare(message.id)), "created": created}
        return json_response(200, {"newsletter": newsletter | state | status})
    return error(409, f"Customer.io does not have it: it is {message.status} at the gateway")

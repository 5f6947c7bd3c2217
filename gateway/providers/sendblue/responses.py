"""The gateway's own answers, in Sendblue's shape."""

from gateway.clock import rfc3339
from gateway.providers.base import Unsent
from gateway.providers.sendblue.routes import Route
from gateway.wire import Response, json_response

SDK_MAY_WAIT = 5  # seconds; a longer refusal is one for the application to hear about

_STATUSES = {"deferred": "QUEUED", "sending": "QUEUED", "unknown": "PENDING"}


def error(status: int, reason: str, retry_after: int | None = None, key: str | None = None) -> Response:
    document = {"status": "ERROR", "error_code": status, "error_message": reason, "message": reason}
    response = json_response(status, document | {"error_key": key} if key else document)
    if retry_after is None or retry_after > SDK_MAY_WAIT:
        response.headers["x-should-retry"] = "false"
    return response


def about_unsent(route: Route, message: Unsent) -> Response:
    """To a call that names a message for which Sendblue has given no handle."""
    if route == "status":
        return json_response(200, describe(message))
    if route == "view":
        return json_response(200, {"status": "OK", "data": describe(message)})
    if message.status in _STATUSES:
        return error(409, f"Sendgate: the message it names has no handle at Sendblue yet ({message.status})")
    if route == "delete":
        return json_response(200, {"status": "OK", "sendgate_status": message.status})
    return error(404, f"Sendgate: the message it names was never sent ({message.status})")


def describe(message: Unsent) -> dict[str, object]:
    status = _STATUSES.get(message.status, "ERROR")
    groups = [each.removeprefix("group:") for each in message.recipients if each.startswith("group:")]
    numbers = [each for each in message.recipients if not each.startswith("group:")]
    number = numbers[0] if len(numbers) == 1 else numbers or None
    created = rfc3339(message.created)
    return {
        "message_handle": message.id,
        "status": status,
        "is_outbound": True,
        "from_number": message.line or None,
        "number": number,
        "to_number": number,
        "group_id": groups[0] if groups else "",
        "date_created": created,
        "date_sent": created,
        "date_updated": created,
        "error_code": None,
        "error_message": f"not sent: {message.status}" if status == "ERROR" else None,
        "sendgate_status": message.status,
    }

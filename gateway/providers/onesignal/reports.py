"""The gateway's own questions to OneSignal: View app, Estimate audience and View messages."""

from urllib.parse import quote, urlencode

import orjson

from gateway.clock import NEVER, SECOND, rfc3339
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.onesignal.targeting import canonical_id
from gateway.providers.reports import Page, Report, Reports
from gateway.wire import Headers, Request, Response

PAGE_SIZE = 50

_KINDS = {"dashboard": 0, "automated": 3}


class OneSignalReports(Reports):
    foreign_kinds = tuple(_KINDS)

    def __init__(self, app_id: str, api_key: str, organization_key: str) -> None:
        self.account = canonical_id(app_id).lower()
        self._api_key = api_key
        self._organization_key = organization_key

    def ask_subscribers(self) -> list[Request]:
        # OneSignal's documents and its SDKs disagree on which key View app takes.
        path = f"/apps/{quote(self.account, safe='')}"
        keys = filter(None, (self._organization_key, self._api_key))
        return [Request("GET", path, "", _headers(key), b"") for key in keys]

    def subscribers(self, response: Response) -> int | None:
        return _number(response.json(), "messageable_players")

    def ask_audience(self, call: Call) -> Request | None:
        if call.account != self.account or call.fields.get("kind") != "message" or call.reaches_opted_out:
            return None
        if not call.channel or call.body.get("app_ids"):  # a count is for one channel of one app
            return None
        selection = orjson.loads(call.audience)
        if "tags" in selection or selection.keys().isdisjoint(("included_segments", "filters")):
            return None
        body = orjson.dumps({"app_id": self.account, "included_segments": ["All"]} | selection)
        headers = _headers(self._api_key)
        headers["Content-Type"] = "application/json"
        return Request("POST", "/notifications/count-unsaved", "", headers, body)

    def audience(self, response: Response) -> int | None:
        answer = response.json()
        counts = [_number(answer, name) for name in ("count", "uncapped_count")]
        return max((count for count in counts if count is not None), default=None)

    def cursor_at(self, moment: int) -> str:
        return rfc3339(moment)

    def ask_history(self, cursor: str, kind: str) -> Request:
        query = {"app_id": self.account, "limit": PAGE_SIZE, "time_offset": cursor}
        if kind:
            query["kind"] = _KINDS[kind]
        return Request("GET", "/notifications", urlencode(query), _headers(self._api_key), b"")

    def history(self, response: Response) -> Page | None:
        answer = response.json()
        if not isinstance(answer, dict) or not isinstance(listed := answer.get("notifications"), list):
            return None
        reports = [report for each in listed if (report := _report(each))]
        return Page(reports, str(answer.get("next_time_offset") or ""), len(listed) >= PAGE_SIZE)

    def ask_message(self, provider_id: str) -> Request:
        path, query = f"/notifications/{quote(provider_id, safe='')}", urlencode({"app_id": self.account})
        return Request("GET", path, query, _headers(self._api_key), b"")

    def message(self, response: Response) -> Report | None:
        return _report(response.json())


def _headers(key: str) -> Headers:
    return Headers({"Authorization": f"Key {key}", "Accept": "application/json"})


def _report(message: object) -> Report | None:
    send_at = (_number(message, "send_after") or _number(message, "queued_at") or 0) * SECOND
    if not isinstance(message, dict) or not lenient_text(message, "id") or not 0 < send_at < NEVER:
        return None
    successful, remaining = _number(message, "successful"), _number(message, "remaining")
    completed_at = _number(message, "completed_at") or 0
    is_complete = bool(completed_at) and not remaining and successful is not None
    return Report(
        id=canonical_id(lenient_text(message, "id")),
        send_at=send_at,
        # `failed` counts the unsubscribed, who were sent nothing. Whether an error counts is not documented.
        delivered=(successful or 0) + (_number(message, "errored") or 0),
        remaining=remaining,
        final=is_complete or message.get("canceled") is True,
        completed_at=completed_at * SECOND,
    )


def _number(document: object, name: str) -> int | None:
    value = document.get(name) if isinstance(document, dict) else None
    return value if type(value) is int and 0 <= value < 2**40 else None

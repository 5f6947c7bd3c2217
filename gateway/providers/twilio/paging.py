"""Keeping the SDKs behind the gateway as they page through a list.

The newer products link to other pages by a full URL of Twilio's. Without one, these SDKs follow a relative link from
their own base URL, as they do for the 2010 API. Any other client might take the list to have ended.
"""

import json

from gateway.wire import CONTENT_ENCODING, Request, Response

_SDKS = ("twilio-python/", "twilio-node/")
_LINKS = {"next_page_url": "next_page_uri", "previous_page_url": "previous_page_uri"}


def may_page_past(request: Request) -> bool:
    return (
        request.method == "GET"
        and request.headers.get("User-Agent", "").startswith(_SDKS)
        and "/2010-04-01/" not in request.path
    )


def with_relative_links(request: Request, response: Response) -> Response:
    page = response.json()
    if not (isinstance(page, dict) and isinstance(meta := page.get("meta"), dict)):
        return response
    if not (links := [name for name in _LINKS if isinstance(meta.get(name), str) and "?" in meta[name]]):
        return response
    for name in links:
        page[_LINKS[name]] = f"{request.path}?{meta.pop(name).partition('?')[2]}"
    headers = response.headers.copy()
    headers.popall(CONTENT_ENCODING, None)
    return Response(response.status, headers, json.dumps(page).encode())

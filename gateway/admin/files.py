"""What is served as it was shipped: the console, and the description of the API."""

from functools import cache, partial
from importlib.resources import files

import yaml
from aiohttp import web

from gateway.admin.exchange import answer

# Named here, since a machine's own table of types may be wrong about modules.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_PACKAGE = files("gateway.admin")


def routes() -> list[web.RouteDef]:
    """A route for each file, so that no request names a path on disk."""
    found = [web.get("/api/openapi.json", _describe_api)]
    for file in (_PACKAGE / "console").iterdir():
        if content_type := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/console/{file.name}"
            found.append(web.get(path, partial(_serve, file.read_bytes(), content_type)))
    return found


@cache
def openapi() -> object:
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return yaml.load((_PACKAGE / "openapi.yaml").read_bytes(), loader)


async def _describe_api(request: web.Request) -> web.Response:
    return answer(openapi())


async def _serve(content: bytes, content_type: str, request: web.Request) -> web.Response:
    return web.Response(body=content, content_type=content_type, charset="utf-8")

"""One plain send through each adapter, in front of a provider that answers as a test tells it to."""

import json
from urllib.parse import urlencode

from aiohttp import web

from tests.providers.samples import FORM, SAMPLES

PLAIN = {sample.provider: sample for sample in reversed(SAMPLES)}
CAP = "policies:\n  cap: {quota: {max: 1, window: 24h}, per: person}\n"

_KEYS = {"Authorization": "Bearer secret", "sb-api-key-id": "id", "sb-api-secret-key": "secret"}
_DESCRIPTION = {"routes": {"POST /emails": {"operation": "send", "recipients": "body.to"}}}


def upstream(sample, url, **settings):
    """A policy file with one upstream, named `u`."""
    described = {"generic": _DESCRIPTION} if sample.provider == "generic" else {}
    return (
        f"upstreams:\n  u: {json.dumps({'provider': sample.provider, 'url': url} | described | settings)}\n"
    )


async def send(rig, sample, path=None, method="POST"):
    kind, encode = (FORM, urlencode) if sample.is_form else ("application/json", json.dumps)
    return await rig.request(
        method,
        f"/u{path or sample.path}",
        data=encode(sample.body),
        headers=_KEYS | {"Content-Type": kind},
        allow_redirects=False,
    )


async def provider(aiohttp_server, answer):
    """Its `url`, and the requests that it has `seen`, each with its body."""

    async def handle(request):
        server.seen.append((request, await request.read()))
        return answer(request)

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", handle)
    server = await aiohttp_server(app)
    server.url, server.seen = f"http://127.0.0.1:{server.port}", []
    return server

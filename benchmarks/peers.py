"""The two Python proxies that the gateway is measured beside: `python -m benchmarks.peers PORT PROVIDER [REDIS]`.

Without Redis it only passes requests through. With it, it does what a team would write in an afternoon: the
benchmark's three limits with the `limits` library, and an idempotency record.
"""

import hashlib
import sys
import uuid

import aiohttp
import orjson
import uvloop
from aiohttp import web

NOT_FORWARDED = {"host", "connection", "content-length", "transfer-encoding"}


async def create(provider: str, redis_url: str = "") -> web.Application:
    session = aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0), auto_decompress=False, cookie_jar=aiohttp.DummyCookieJar()
    )

    async def forward(request: web.Request, body: bytes) -> web.Response:
        headers = {
            name: value for name, value in request.headers.items() if name.lower() not in NOT_FORWARDED
        }
        async with session.request(
            request.method, provider + request.raw_path, headers=headers, data=body
        ) as answer:
            headers = {
                name: value for name, value in answer.headers.items() if name.lower() not in NOT_FORWARDED
            }
            return web.Response(status=answer.status, headers=headers, body=await answer.read())

    async def bare(request: web.Request) -> web.Response:
        return await forward(request, await request.read())

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", _limited(forward, redis_url) if redis_url else bare)
    return app


def _limited(forward, redis_url: str):
    import limits
    import redis.asyncio
    from limits.aio.strategies import MovingWindowRateLimiter

    limiter = MovingWindowRateLimiter(
        limits.storage.storage_from_string(
            f"async+{redis_url}", implementation="redispy", max_connections=512
        )
    )
    client = redis.asyncio.from_url(redis_url, max_connections=512)
    rate, volume, cap = map(limits.parse, ("1000000/second", "950000000/15 minutes", "1000/day"))

    async def handle(request: web.Request) -> web.Response:
        body = await request.read()
        message = orjson.loads(body)
        key = "idempotency:" + hashlib.sha256(body).hexdigest()
        if not await client.set(key, b"", nx=True, ex=86400):
            return web.Response(body=await client.get(key))
        app_id, (person,) = message["app_id"], message["include_aliases"]["external_id"]
        if not (
            await limiter.hit(rate, app_id)
            and await limiter.hit(volume, app_id, cost=2)
            and await limiter.hit(cap, person)
        ):
            return web.Response(status=429)
        response = await forward(request, orjson.dumps(message | {"idempotency_key": str(uuid.uuid4())}))
        await client.set(key, response.body, ex=86400)
        return response

    return handle


if __name__ == "__main__":
    port, *addresses = sys.argv[1:]
    web.run_app(
        create(*addresses),
        host="127.0.0.1",
        port=int(port),
        loop=uvloop.new_event_loop(),
        access_log=None,
        print=None,
    )

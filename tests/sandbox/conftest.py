import json
import ssl
from datetime import UTC, datetime

import aiohttp
import pytest
import trustme

from gateway.sandbox import Sandbox


class Clock:
    def __init__(self):
        self.at = datetime(2026, 3, 2, 12, tzinfo=UTC).timestamp()

    def __call__(self):
        return self.at

    def advance(self, seconds):
        self.at += seconds


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def box(clock):
    async with Sandbox(now=clock) as box:
        yield box


@pytest.fixture
async def tls_box(clock, tmp_path, monkeypatch):
    authority = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    async with Sandbox(now=clock, tls=context) as box:
        yield box


@pytest.fixture
async def http(box):
    async with aiohttp.ClientSession(box.url, headers={"Authorization": "Key k"}) as session:
        yield session


@pytest.fixture
def call():
    """Call a stand-in with no socket: `call(standin, "POST /path", body)`."""

    def call(standin, route, body=None, **headers):
        track = standin.name == "customerio" and " /api/" in route
        headers = {"Authorization": "Basic YTpi" if track else "Bearer k", **headers}
        return standin.handle(*route.split(), headers, b"" if body is None else json.dumps(body).encode())

    return call

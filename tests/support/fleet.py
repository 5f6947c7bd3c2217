"""Several `sendgate serve` processes on one Valkey, in front of the sandbox."""

import asyncio
import json
import textwrap
import uuid

from gateway import keys
from tests.support.rig import until

SECRET = "a secret that the whole fleet shares"
UPSTREAMS = """
upstreams:
  push:
    provider: onesignal
    url: ${SANDBOX}/onesignal
    subscriptions_per_user: 1
    retry: {hold: 0s, backoff: {fixed: 100ms}}
  imessage:
    provider: sendblue
    url: ${SANDBOX}/sendblue
    webhook: {secret: sandbox-secret}
"""


class Fleet:
    def __init__(self, serve, server, folder):
        self.server = server
        self.namespace = uuid.uuid4().hex
        self._serve, self._folder = serve, folder

    def member(self, policies="", *, store="timeout: 10s", ahead=0, **environ):
        """Not yet started. `ahead` is the seconds by which its host's wall clock is wrong."""
        folder = self._folder / uuid.uuid4().hex
        folder.mkdir()
        if ahead:
            (folder / "sitecustomize.py").write_text(
                "import time\n"
                "true_time = time.time_ns\n"
                f"time.time_ns = lambda: true_time() + {ahead} * 10**9\n"
                "time.time = lambda: time.time_ns() / 10**9\n"
            )
            environ["PYTHONPATH"] = str(folder)
        settings = f'store: {{url: "{self.server.url}", namespace: "{self.namespace}", {store}}}'
        text = settings + UPSTREAMS + textwrap.dedent(policies)
        return self._serve(text, path=folder / "sendgate.yaml", **{"SENDGATE_SECRET_KEY": SECRET} | environ)

    async def start(self, size, policies="", **options):
        return await asyncio.gather(*(self.member(policies, **options).start() for _ in range(size)))

    def expire_heartbeats(self):
        """What ten seconds of silence would do. Those who are alive beat again."""
        if alive := self.server.call("KEYS", f"{{{self.namespace}}}r:{keys.heartbeat('*')}"):
            self.server.call("DEL", *alive)


async def text(gateway, content="Hello", *, number="+14155550123", key=None):
    """A Sendblue send. That provider has no keys, so it delivers whatever reaches it."""
    headers = {"sb-api-key-id": "id", "sb-api-secret-key": "secret", "Content-Type": "application/json"}
    headers |= {"Idempotency-Key": key} if key else {}
    body = json.dumps({"number": number, "from_number": "+15555550100", "content": content})
    return await gateway.request("POST", "/imessage/api/send-message", headers=headers, data=body)


async def until_listed(gateway, status, count):
    async def is_listed():
        return await gateway.metric("sendgate_outbox_messages", status=status) == count

    await until(is_listed)


async def until_ready(gateway, code=200):
    async def has_code():
        return (await gateway.admin("GET", "/readyz")).code == code

    await until(has_code)


def texts(standin):
    return [delivery.text for delivery in standin.deliveries]

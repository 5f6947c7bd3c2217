"""`sendgate serve` as a process of its own."""

import asyncio
import json
import os
import signal
import sys

import pytest

from tests.support.rig import Client, policy_file, until


class Serve(Client):
    def __init__(self, path, http, environ):
        self.path = path
        self.http = http
        self.environ = environ
        self.process = None

    async def launch(self):
        self.output = []
        self.process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "gateway", "serve", self.path),
            env=os.environ | self.environ,
            stderr=asyncio.subprocess.PIPE,
        )
        self._reading = asyncio.create_task(self._read(self.process.stderr, self.output))

    async def start(self):
        await self.launch()
        await until(lambda: self.logged("listening") or self._reading.done(), timeout=60)
        assert self.logged("listening"), "".join(self.output)
        (line,) = self.logged("listening")
        self.url, self.admin_url = line["url"], line["admin"]
        return self

    def logged(self, event):
        lines = (json.loads(line) for line in self.output if line.startswith("{"))
        return [line for line in lines if line["event"].startswith(event)]

    def signal(self, number):
        self.process.send_signal(number)

    async def exited(self):
        await self._reading
        return await self.process.wait()

    async def kill(self):
        if self.process and self.process.returncode is None:
            self.signal(signal.SIGKILL)
            await self.exited()

    @staticmethod
    async def _read(stream, lines):
        async for line in stream:
            lines.append(line.decode())


@pytest.fixture
async def serve(rig):
    """Makes gateways, not yet started, in front of `rig.sandbox`. Without text, the policy file is left as it is."""
    made = []

    def make(text=None, *, path=rig.path, store=None, **environ):
        if text:
            path.write_text(policy_file(text, store=store))
        made.append(Serve(path, rig.http, rig.environ | environ))
        return made[-1]

    yield make
    for gateway in made:
        await gateway.kill()

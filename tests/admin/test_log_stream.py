import asyncio
import fcntl
import os
import sys
from contextlib import suppress

import aiohttp
import pytest

from gateway.admin.log_stream import BUFFER_BYTES, LogStream
from tests.support.fleet import UPSTREAMS, text
from tests.support.rig import policy_file, until
from tests.support.valkey import free_port


@pytest.mark.parametrize("is_blocking", [True, False])
def test_a_reader_that_stalls_loses_only_whole_lines_beyond_the_buffer(is_blocking):
    reader, writer = os.pipe()
    os.set_blocking(writer, is_blocking)
    stream, lines = LogStream(writer), [f"{n:999}\n" for n in range(BUFFER_BYTES // 1000 + 500)]
    for line in lines:
        stream.write(line)
    assert 0 < stream.lost <= 500
    with os.fdopen(reader) as pipe:
        read = [pipe.readline() for _ in range(len(lines) - stream.lost)]
    assert read == sorted(set(read) & set(lines))
    stream.drain()
    os.close(writer)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and a pipe's size")
@pytest.mark.parametrize("fault", ["full disk", "closed pipe", "unread pipe"])
async def test_a_gateway_serves_and_stops_cleanly_though_its_log_and_recording_fail(rig, fault):
    reader, log = os.pipe()
    fcntl.fcntl(log, fcntl.F_SETPIPE_SZ, 4096)
    if fault == "full disk":
        os.dup2(full := os.open("/dev/full", os.O_WRONLY), log)
        os.close(full)
    elif fault == "closed pipe":
        os.dup2(log, reader)
    os.mkfifo(rig.path.with_name("unread"))
    proxy, admin = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    rig.url, rig.admin_url = f"http://{proxy}", f"http://{admin}"
    settings = f'listen: "{proxy}"\nadmin: {{listen: "{admin}"}}\nrecord: unread'
    rig.path.write_text(policy_file(settings + UPSTREAMS))
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "gateway", "serve", rig.path, "--log-level", "debug"),
        env=os.environ | rig.environ,
        stderr=log,
    )

    async def is_ready():
        with suppress(aiohttp.ClientError):
            return (await rig.admin("GET", "/readyz")).code == 200

    try:
        await until(is_ready, timeout=60)
        rig.sandbox.sendblue.settings.plan = "unlimited"
        assert {(await text(rig, f"text {n}")).status for n in range(60)} == {"sent"}
        assert bool(await rig.metric("sendgate_log_lines_lost_total")) == (fault != "unread pipe")
        process.terminate()
        assert await asyncio.wait_for(process.wait(), 30) == 0
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        os.close(reader)
        os.close(log)

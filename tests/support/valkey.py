"""Real Valkey servers on loopback, and the faults that can befall them."""

import asyncio
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

import pytest
import redis
import trustme
from redis.backoff import NoBackoff
from redis.retry import Retry

HOST = "127.0.0.1"
SERVICE = "sendgate"


def executable():
    """The server that was asked for, or the one that `make test` installs, or the machine's own."""
    if wanted := os.environ.get("TEST_REDIS_SERVER"):
        return wanted
    for name in (Path(sys.prefix, "valkey/bin/valkey-server"), "valkey-server", "redis-server"):
        if path := shutil.which(name):
            return path
    reason = "needs valkey-server or redis-server on PATH, or micromamba for `make test` to install one"
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def free_port():
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while True:
        with suppress(redis.RedisError):
            if result := condition():
                return result
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} did not come true")
        time.sleep(0.02)


class Valkey:
    """Runs inside `with`. `aof` is an appendfsync value; `config` is more lines for its configuration."""

    arguments = ()

    def __init__(self, folder, *, password=None, aof=None, replica_of=None, config=(), environ=None):
        self._environ = os.environ | (environ or {})
        self.folder = Path(folder)
        self.password = password
        self.port = free_port()
        self._process = None
        lines = [f"bind {HOST}", f"port {self.port}", 'save ""', "repl-diskless-sync-delay 0", *config]
        if password:
            lines += [f'requirepass "{password}"', f'masterauth "{password}"']
        if aof:
            lines += ["appendonly yes", f"appendfsync {aof}"]
        if replica_of:
            lines.append(f"replicaof {HOST} {replica_of.port}")
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "valkey.conf").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.kill()

    @property
    def url(self):
        return f"redis://{credentials(self.password)}{HOST}:{self.port}/0"

    def client(self):
        no_retry = Retry(NoBackoff(), 0)
        return redis.Redis(
            HOST, self.port, password=self.password, protocol=2, socket_timeout=10, retry=no_retry
        )

    def call(self, *command):
        with self.client() as client:
            return client.execute_command(*command)

    def is_running(self):
        return self._process.poll() is None

    def is_primary(self):
        return self.call("INFO")["role"] == "master"

    def has_replica(self, count=1):
        """One that is up to date."""
        with self.client() as client:
            client.execute_command("PUBLISH", "anything", "to confirm")
            return client.execute_command("WAIT", count, 100) >= count

    @contextmanager
    def watching(self):
        """A list that afterwards holds the words of each command that scripts ran."""
        commands = []
        with self.client() as client, client.monitor() as monitor:
            yield commands
            self.call("ECHO", "enough")
            while b"enough" not in (line := monitor.connection.read_response()):
                if b" lua] " in line:
                    commands.append(line.decode().split('"')[1::2])

    def start(self):
        with (self.folder / "valkey.log").open("a") as log:
            self._process = subprocess.Popen(
                [executable(), self.folder / "valkey.conf", *self.arguments],
                cwd=self.folder,
                env=self._environ,
                stdout=log,
                stderr=log,
            )
        try:
            wait_until(lambda: self._process.poll() is not None or self.call("PING"))
        except TimeoutError:
            self.kill()
            raise
        if self._process.poll() is not None:
            raise RuntimeError((self.folder / "valkey.log").read_text())

    def stop(self):
        self._process.terminate()
        self.thaw()
        self._process.wait()

    def kill(self):
        self._process.kill()
        self._process.wait()

    def restart(self):
        """As after a crash, on the same port and files."""
        self.kill()
        self.start()

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)


class Sentinel(Valkey):
    arguments = ("--sentinel",)

    def __init__(self, folder, primary, *, quorum=1, password=None):
        config = [
            f"sentinel monitor {SERVICE} {HOST} {primary.port} {quorum}",
            f"sentinel down-after-milliseconds {SERVICE} 1000",
            f"sentinel failover-timeout {SERVICE} 3000",
        ]
        if primary.password:
            config.append(f'sentinel auth-pass {SERVICE} "{primary.password}"')
        super().__init__(folder, password=password, config=config)

    def primary_port(self):
        return int(self.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", SERVICE)[1])

    def can_fail_over(self):
        replicas = self.call("SENTINEL", "REPLICAS", SERVICE)
        return any(each[each.index(b"master-link-status") + 1] == b"ok" for each in replicas)


class Watched:
    """A primary, its replica and their Sentinels."""

    def __init__(self, primary, replica, sentinels):
        self.primary, self.replica, self.sentinels = primary, replica, sentinels
        hosts = ",".join(f"{HOST}:{sentinel.port}" for sentinel in sentinels)
        self.url = f"redis+sentinel://{credentials(primary.password)}{hosts}/{SERVICE}"

    def can_fail_over(self):
        return self.primary.has_replica() and all(each.can_fail_over() for each in self.sentinels)

    def force_failover(self):
        wait_until(lambda: self.sentinels[0].call("SENTINEL", "FAILOVER", SERVICE))

    def note_failover(self):
        """Waits until the replica has been promoted."""
        for sentinel in self.sentinels:
            wait_until(lambda s=sentinel: s.primary_port() == self.replica.port)
        self.primary, self.replica = self.replica, self.primary

    def wait_for_replica(self):
        offset = self.primary.call("INFO")["master_repl_offset"]
        wait_until(lambda: self.replica.call("INFO")["slave_repl_offset"] >= offset)


@contextmanager
def watched(folder, *, sentinels=1, sentinel_password=None, **options):
    with ExitStack() as stack:
        primary = stack.enter_context(Valkey(folder / "primary", **options))
        replica = stack.enter_context(Valkey(folder / "replica", replica_of=primary, **options))
        wait_until(lambda: replica.call("INFO")["master_link_status"] == "up")
        quorum = sentinels // 2 + 1
        watchers = [
            stack.enter_context(
                Sentinel(folder / f"sentinel-{n}", primary, quorum=quorum, password=sentinel_password)
            )
            for n in range(sentinels)
        ]
        for watcher in watchers:
            wait_until(watcher.can_fail_over)
            wait_until(lambda w=watcher: len(w.call("SENTINEL", "SENTINELS", SERVICE)) == sentinels - 1)
        yield Watched(primary, replica, watchers)


@asynccontextmanager
async def behind_tls(server):
    """A rediss:// URL that names its CA. The embedded server is built without TLS, so a relay ends it."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca_file := server.folder / "ca.pem")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(HOST).configure_cert(context)

    async def copy(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
                await writer.drain()
        writer.close()

    async def relay(client_reader, client_writer):
        reader, writer = await asyncio.open_connection(HOST, server.port)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(copy(client_reader, writer), copy(reader, client_writer))

    async with await asyncio.start_server(relay, HOST, 0, ssl=context) as listener:
        port = listener.sockets[0].getsockname()[1]
        yield f"rediss://{credentials(server.password)}{HOST}:{port}/0?ssl_ca_certs={quote(str(ca_file))}"


def credentials(password):
    return f":{quote(password, safe='')}@" if password else ""

"""Starting the processes a benchmark needs, loading them, and reading their cost. All of it is on loopback.

The process under test has one core to itself. The load generator, the provider and Valkey share the others.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import psutil
import trustme

from tests.support.valkey import Valkey

HERE = Path(__file__).parent
APP = "5eb5a37e-b458-41e3-ac11-000c2940e62c"
CREDENTIAL = {"Authorization": "Key benchmark"}

_CORES = sorted(os.sched_getaffinity(0))
TESTED_CORE, OTHER_CORES = {_CORES[-1]}, set(_CORES[:-1] or _CORES)

# As users run it: the paid plan with its volume guard, and a cap for each person. The maxima are out of reach,
# so that every request does all the work of a send.
POLICIES = """
    upstreams:
      push:
        provider: onesignal
        plan: paid
        url: ${PROVIDER}
        subscribers: 100000000
        policies:
          requests: {rate: {max: 1000000}}
    policies:
      cap:
        quota: {max: 1000, window: 24h}
        per: person
"""
_PROVIDER = """
    location = /status { stub_status; }
    location / {
        default_type application/json;
        return 200 '{"id":"$request_id","external_id":null}';
    }
"""


@dataclass
class Server:
    process: psutil.Process
    url: str
    admin_url: str = ""

    def cpu_seconds(self) -> float:
        return sum(sum(p.cpu_times()[:2]) for p in (self.process, *self.process.children()))

    def megabytes(self) -> float:
        return self.process.memory_info().rss / 2**20


@dataclass
class Load:
    requests: int
    refused: int  # answered with other than a success
    seconds: float
    p50: float  # milliseconds
    p99: float
    cpu: float  # microseconds a request, in the process under test

    @property
    def per_second(self) -> float:
        return (self.requests - self.refused) / self.seconds


class Bench(ExitStack):
    def __init__(self, other_cores: set[int] = OTHER_CORES) -> None:
        super().__init__()
        self._other_cores = other_cores
        self._environ: dict[str, str] = {}

    def __enter__(self) -> "Bench":
        for tool, package in (("wrk", "wrk"), ("nginx", "nginx-light")):
            if not _find(tool):
                raise SystemExit(f"{tool} is needed: apt-get install {package}")
        super().__enter__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="sendgate-bench-")))
        self._runs = 0
        os.sched_setaffinity(0, self._other_cores)
        self._start_provider()
        return self

    def _start_provider(self, directives: str = "") -> None:
        self.provider = self.nginx(self._other_cores, directives + _PROVIDER)
        self._status_url, self._status_reads = f"{self.provider.url}/status", 0

    def move_provider_away(self, round_trip_ms: int) -> None:
        """For servers that start from now on, it speaks TLS at the end of a long wire."""
        authority, trusted, own = trustme.CA(), self.folder / "ca.pem", self.folder / "provider.pem"
        authority.cert_pem.write_to_path(trusted)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own)
        self._environ["SSL_CERT_FILE"] = str(trusted)
        far = free_port()
        self._start_provider(f"""
            listen 127.0.0.1:{far} ssl backlog=4096; ssl_protocols TLSv1.3;
            ssl_certificate {own}; ssl_certificate_key {own};""")
        near = free_port()
        wire = [sys.executable, "-m", "benchmarks.distance", str(near), str(far), str(round_trip_ms)]
        self.start(wire, near, self._other_cores)
        self.provider.url = f"https://127.0.0.1:{near}"

    def received(self) -> int:
        """How many requests the provider has had."""
        self._status_reads += 1
        return int(get(self._status_url).splitlines()[2].split()[2]) - self._status_reads

    def start(
        self, command: list[str], port: int, cores: set[int], environ: dict[str, str] | None = None
    ) -> Server:
        log = self.folder / f"{port}.log"
        process = psutil.Popen(
            command,
            env=os.environ | self._environ | (environ or {}),
            stderr=self.enter_context(log.open("w")),
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        self.callback(stop, process)
        while process.poll() is None:
            try:
                socket.create_connection(("127.0.0.1", port)).close()
                return Server(process, f"http://127.0.0.1:{port}")
            except OSError:
                time.sleep(0.005)
        raise SystemExit(f"{command[0]} did not start:\n{log.read_text()}")

    def nginx(self, cores: set[int], locations: str, http: str = "") -> Server:
        port = free_port()
        (config := self.folder / f"{port}.conf").write_text(f"""
            daemon off; master_process off; pid {config}.pid; error_log stderr;
            events {{ worker_connections 8192; }}
            http {{
                access_log off; keepalive_requests 100000000; client_body_buffer_size 2m; client_max_body_size 2m;
                {"".join(f"{kind}_temp_path {self.folder};" for kind in _NGINX_TEMPORARIES)}
                {http}
                server {{ listen 127.0.0.1:{port} backlog=4096; {locations} }}
            }}""")
        return self.start([_find("nginx"), "-c", str(config)], port, cores)

    def valkey(self) -> str:
        return self.enter_context(Valkey(self.folder / f"valkey-{free_port()}", aof="everysec")).url

    def gateway(self, policies: str = POLICIES, *, store: str = "", **environ: str) -> Server:
        """`sendgate serve`, with a store of its own unless one is named."""
        port, admin = free_port(), free_port()
        head = {"version": 1, "listen": f"127.0.0.1:{port}", "admin": {"listen": f"127.0.0.1:{admin}"}}
        head["store"] = {"url": store or f"sqlite:{port}.db"}
        file = self.folder / f"{port}.yaml"
        file.write_text(
            "".join(f"{key}: {json.dumps(value)}\n" for key, value in head.items())
            + textwrap.dedent(policies)
        )
        command = [sys.executable, "-m", "gateway", "serve", str(file)]
        server = self.start(command, admin, TESTED_CORE, {"PROVIDER": self.provider.url} | environ)
        return Server(server.process, f"http://127.0.0.1:{port}", server.url)

    def load(
        self,
        server: Server,
        seconds: int,
        *,
        people: int = 1_000_000,
        connections: int = 64,
        pause: int = 0,
    ) -> Load:
        """Sends to people picked at random. Each connection pauses for so many milliseconds between them."""
        self._runs += 1
        cpu = server.cpu_seconds()
        command = [
            _find("wrk"),
            "-t1",
            f"-c{connections}",
            f"-d{seconds}s",
            "--timeout=120s",
            "-s",
            HERE / "send.lua",
        ]
        arguments = [f"{server.url}/push/notifications", "--", APP, str(people), str(self._runs), str(pause)]
        output = subprocess.run([*command, *arguments], check=True, capture_output=True, text=True).stdout
        load = Load(**json.loads(output.splitlines()[-1]), cpu=0)
        time.sleep(0.5)  # for the requests still in flight
        load.cpu = (server.cpu_seconds() - cpu) * 1e6 / max(load.requests, 1)
        return load


_NGINX_TEMPORARIES = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


def send_body(*people: str, **fields: object) -> bytes:
    targets = {"include_aliases": {"external_id": people}, "target_channel": "push"}
    return json.dumps(
        {"app_id": APP, **targets, "contents": {"en": "Your order has shipped."}, **fields}
    ).encode()


def post(url: str, body: bytes) -> str:
    request = urllib.request.Request(url, body, CREDENTIAL)
    with urllib.request.urlopen(request, timeout=60) as response:
        return response.headers["Sendgate-Status"]


def metric(server: Server, series: str) -> float:
    lines = get(f"{server.admin_url}/metrics").splitlines()
    return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith(series))


def in_turn(loads: dict[str, Callable[[], Load]], rounds: int = 7) -> None:
    """Print each one's median throughput, and its median ratio to the first, measured turn and turn about."""
    runs = [[load().per_second for load in loads.values()] for _ in range(rounds)]
    for index, name in enumerate(loads):
        rate, ratio = median(run[index] for run in runs), median(run[index] / run[0] for run in runs)
        print(f"  {name:34}{rate:8,.0f} a second   x{ratio:.2f}")


def get(url: str) -> str:
    with urllib.request.urlopen(url, timeout=60) as response:
        return response.read().decode()


def percentile(values: list[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * share))]


def stop(process: psutil.Process) -> None:
    if process.is_running():
        process.kill()
        process.wait()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def _find(tool: str) -> str:
    return shutil.which(tool, path=f"{os.environ['PATH']}:/usr/sbin") or ""

"""`sendgate serve`."""

import asyncio
import fcntl
import gc
import os
import resource
import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import click
import structlog
import uvloop

from gateway.admin import logs
from gateway.cli.service import CannotStart, Service
from gateway.config import ConfigError, load
from gateway.config.watch import Watcher

_BETWEEN_POLLS = 200
_OPEN_FILES = 65_536

log = structlog.get_logger()


@click.command()
@click.argument("file", type=click.Path(path_type=Path), default="sendgate.yaml")
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default="info",
    help="At debug, every request gets a line; at info, those that were not simply sent.",
)
def command(file: Path, log_level: str) -> None:
    """Run the gateway. It reloads FILE on save and on SIGHUP, and drains on SIGTERM."""
    logs.configure(log_level)
    allow_many_connections()
    try:
        uvloop.run(_serve(Service(load(file), log_every_request=log_level == "debug")))
    except (ConfigError, CannotStart) as error:
        logs.drain()
        raise click.ClickException(str(error)) from error


async def _serve(service: Service) -> None:
    stop = stop_signal()
    async with running(service):
        log.info("listening", url=service.url, admin=service.admin_url, upstreams=service.base_urls)
        await stop.wait()
        log.info("draining")
    log.info("stopped")


@asynccontextmanager
async def running(service: Service) -> AsyncIterator[None]:
    """Serve, reloading on save and on SIGHUP."""
    watcher, hung_up = Watcher(lambda: service.config.sources), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)

    async def reload_if_asked() -> int:
        if hung_up.is_set() or await watcher.poll():
            cause = "SIGHUP" if hung_up.is_set() else "a file was saved"
            hung_up.clear()
            await service.reload(cause)
        return _BETWEEN_POLLS

    async with service:
        _collect_garbage_less_often()
        service.gateway.supervisor.start("reload", reload_if_asked, woken=hung_up)
        try:
            yield
        finally:
            service.gateway.supervisor.cancel("reload")


def stop_signal() -> asyncio.Event:
    """Set by SIGTERM or Ctrl-C. A second one ends the process at once."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    def on_signal() -> None:
        stop.set()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, on_signal)
    return stop


def _collect_garbage_less_often() -> None:
    """Requests make many objects and few cycles, and what exists by now is here to stay.

    Every request waits for a collection, which takes about a millisecond for each thousand new objects. So the
    middle generation is kept small too: when a provider hangs, all its waiting callers would pile up there.
    """
    gc.freeze()
    gc.set_threshold(5000, 0, 200)


def allow_many_connections() -> None:
    """The usual soft limit on open files is lower than the default limit on callers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard < 0 else min(hard, _OPEN_FILES)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
        # Linux stops a threaded process for some 20 ms each time that its table of files doubles. So it grows now.
        os.close(fcntl.fcntl(2, fcntl.F_DUPFD, wanted - 1))

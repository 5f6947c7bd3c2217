"""`sendgate sandbox`: the stand-in providers alone."""

import asyncio
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click
import orjson
import uvloop

from gateway.sandbox import FAULTS, Sandbox, StandIn


@click.command("sandbox")
@click.option("--listen", default="127.0.0.1:8090", show_default=True, metavar="HOST:PORT")
@click.option(
    "--plan", multiple=True, metavar="PROVIDER=PLAN", help="Such as onesignal=paid or sendblue=ai-agent."
)
@click.option("--subscribers", type=click.IntRange(0), help="Subscribed subscriptions in each OneSignal app.")
@click.option("--webhook", multiple=True, metavar="PROVIDER=URL", help="Where that provider posts webhooks.")
@click.option(
    "--fault",
    multiple=True,
    metavar="[PROVIDER.]NAME=VALUE",
    help=f"A share of requests for {', '.join(FAULTS)}; or seconds for latency, jitter, retry_after.",
)
@click.option("--set", "setting", multiple=True, metavar="PROVIDER.NAME=VALUE", help="Any other setting.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seeds the faults.")
def command(
    listen: str,
    plan: tuple[str, ...],
    subscribers: int | None,
    webhook: tuple[str, ...],
    fault: tuple[str, ...],
    setting: tuple[str, ...],
    seed: int,
) -> None:
    """Run stand-ins for the providers, with their limits, for staging and CI."""
    host, _, port = listen.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise click.BadParameter("expected HOST:PORT, such as 127.0.0.1:8090", param_hint="--listen")
    box = Sandbox(host=host.strip("[]"), port=int(port), seed=seed)
    if subscribers is not None:
        box.onesignal.settings.subscribers = subscribers

    def standin(name: str) -> StandIn[Any]:
        if name not in box.standins:
            raise ValueError(f"unknown provider {name!r}; choose from {', '.join(box.standins)}")
        return box.standins[name]

    def set_fault(key: str, value: str) -> None:
        provider, _, name = key.rpartition(".")
        for each in [standin(provider)] if provider else box.standins.values():
            _assign(each.faults.update, name, value)

    def set_setting(key: str, value: str) -> None:
        provider, _, name = key.partition(".")
        _assign(standin(provider).settings.update, name, value)

    _apply("--plan", plan, lambda name, value: standin(name).settings.update(plan=value))
    _apply("--webhook", webhook, lambda name, value: standin(name).settings.update(webhook_url=value))
    _apply("--fault", fault, set_fault)
    _apply("--set", setting, set_setting)
    try:
        uvloop.run(_serve(box))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise click.ClickException(f"cannot listen on {listen}: {reason}") from None


def _apply(option: str, pairs: tuple[str, ...], action: Callable[[str, str], None]) -> None:
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise click.BadParameter("expected NAME=VALUE", param_hint=option)
        try:
            action(key, value)
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint=option) from None


def _assign(update: Callable[..., None], name: str, value: str) -> None:
    """Read the value as text where the setting takes that, and otherwise as JSON."""
    if value != "null":
        with suppress(ValueError):
            update(**{name: value})
            return
    parsed: object = value
    with suppress(ValueError):
        parsed = orjson.loads(value)
    update(**{name: parsed})


async def _serve(box: Sandbox) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with box:
        for name in box.standins:
            click.echo(f"{name:<11}{box.url}/{name}")
        click.echo(f"{'control':<11}{box.url}/_sandbox/")
        await stop.wait()

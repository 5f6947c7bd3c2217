"""`sendgate opt-outs`: a person's opt-outs in a running gateway, through its admin API."""

import json
from typing import Any

import click

from gateway.cli.admin_client import AdminClient, Command, Json, connected
from gateway.cli.printing import plain


def _decision(function: Command) -> Command:
    options = (
        click.argument("address"),
        click.option("--reason", required=True, help="Who asked for this, and how. It is kept and shown."),
        click.option("--scope", default="", help="Only in this provider account, such as twilio/AC123."),
        click.option("--channel", default="", help="Only on this channel, such as sms."),
        connected,
    )
    for option in reversed(options):
        function = option(function)
    return function


@click.group("opt-outs")
def command() -> None:
    """Show, record and lift a person's opt-outs."""


@command.command()
@click.argument("address")
@connected
def show(address: str, api: AdminClient, as_json: bool) -> None:
    """List the opt-outs of the person who has this phone number, email or id."""
    _print(api.get(["people", address]), as_json)


@command.command()
@_decision
def record(**options: Any) -> None:
    """Refuse every message to this person, at all of their addresses."""
    _decide("opt-out", **options)


@command.command()
@_decision
def lift(**options: Any) -> None:
    """Allow messages to this address again. A provider that keeps its own list may still refuse them."""
    _decide("opt-in", **options)


def _decide(action: str, *, address: str, api: AdminClient, as_json: bool, **body: str) -> None:
    _print(api.post(["people", address, action], body), as_json)


def _print(person: Json, as_json: bool) -> None:
    for each in person["opt_outs"]:
        click.echo(json.dumps(each) if as_json else plain(_in_words(each)))
    if not person["opt_outs"]:
        click.echo("Not opted out.", err=as_json)


def _in_words(opt_out: Json) -> str:
    reopened = [line for each in opt_out["reopened"] for line in each["lines"] or [_reach(each)]]
    parts = (
        opt_out["address"] or "another of their addresses",
        opt_out["at"] and opt_out["at"][:19] + "Z",
        opt_out["kind"],
        _reach(opt_out),
        opt_out["lines"] and f"said to {', '.join(opt_out['lines'])}",
        reopened and f"reopened: {', '.join(reopened)}",
        opt_out["reason"],
    )
    return "  ".join(str(part) for part in parts if part)


def _reach(choice: Json) -> str:
    account = "every account" if choice["scope"] == "*" else choice["scope"]
    return f"{choice['channel'] or 'every channel'} in {account}"

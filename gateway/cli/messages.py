"""`sendgate messages`: the delivery log and the outbox of a running gateway, through its admin API."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import click

from gateway.cli.admin_client import AdminClient, Json

_BATCH = 200  # the most that the API takes at once
_COLUMNS = ("id", "created_at", "status", "upstream", "campaign", "recipients", "policy", "client")
_SECRET_VARIABLE = "SENDGATE_NEW_CREDENTIAL"

Command = Callable[..., None]


def _connection(function: Command) -> Command:
    options = (
        click.option(
            "-f",
            "--file",
            type=click.Path(path_type=Path),
            default="sendgate.yaml",
            show_default=True,
            help="The policy file, for the admin address and token.",
        ),
        click.option("--url", envvar="SENDGATE_ADMIN_URL", show_envvar=True, help="The admin listener."),
        click.option("--token", envvar="SENDGATE_ADMIN_TOKEN", show_envvar=True, help="The admin token."),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each message."),
    )
    for option in reversed(options):
        function = option(function)
    return function


def _filters(function: Command) -> Command:
    helps = {
        "status": "One status, or several with commas between.",
        "upstream": "Only this upstream's.",
        "client": "Only this client's: its name, or its credential's fingerprint.",
        "campaign": "Only this campaign's.",
        "policy": "Only those that this policy stopped or delayed, or would have as a shadow policy.",
        "receipt": "Only those whose receipt is delivered, read or undelivered.",
        "recipient": "Only those to this address, in any spelling.",
        "person": "Only those to any address of the person who has this one.",
        "since": "Only those received from then: a time (UTC if it has no zone), or how long ago, such as 24h.",
        "until": "Only those received before then.",
    }
    for name, text in reversed(helps.items()):
        function = click.option(f"--{name}", help=text)(function)
    return function


@click.group("messages")
def command() -> None:
    """List, retry, cancel and settle a running gateway's messages, or give them a new credential."""


@command.command("list")
@_filters
@click.option("-n", "--limit", type=click.IntRange(0), default=50, show_default=True, help="0 lists all.")
@_connection
def list_(limit: int, file: Path, url: str | None, token: str | None, as_json: bool, **filters: Any) -> None:
    """List messages, newest first."""
    found = AdminClient.find(file, url, token).messages(filters)
    shown = islice(found, limit or None)
    if as_json:
        _print_json(shown)
    elif messages := list(shown):
        _print_table(messages)
    else:
        click.echo("No messages match.", err=True)
    if limit and next(found, None):
        click.echo("There are more; raise --limit, or give 0 for all.", err=True)


@command.command()
@click.argument("ids", nargs=-1)
@_filters
@click.option("--ignore-limits", is_flag=True, help="Opt-outs, denials and provider plans still hold.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask before acting on a filter's matches.")
@_connection
def retry(ignore_limits: bool, **options: Any) -> None:
    """Retry messages by id, or all that match the filters (undeliverable ones, unless --status says otherwise)."""
    _act("retry", {"ignore_limits": ignore_limits}, "undeliverable", **options)


@command.command()
@click.argument("ids", nargs=-1)
@_filters
@click.option("-y", "--yes", is_flag=True, help="Do not ask before acting on a filter's matches.")
@_connection
def cancel(**options: Any) -> None:
    """Cancel messages by id, or all that match the filters (deferred ones, unless --status says otherwise)."""
    _act("cancel", {}, "deferred", **options)


@command.command()
@click.argument("id_", metavar="ID")
@click.option("--sent/--not-sent", default=None, help="What the provider's own records show.")
@_connection
def settle(
    id_: str, sent: bool | None, file: Path, url: str | None, token: str | None, as_json: bool
) -> None:
    """Record whether an unknown message was sent. One that was not is refunded."""
    if sent is None:
        raise click.UsageError("say which: --sent or --not-sent")
    message = AdminClient.find(file, url, token).post(["messages", id_, "settle"], {"sent": sent})
    (_print_json if as_json else _print_fates)([message])


@command.command()
@click.argument("upstream")
@click.option("--id", "id_", default="", help="The first of a pair, such as Twilio's SID, if it has changed.")
@click.option(
    "--replaces", default="", help="Whose messages, if several credentials are refused: their CLIENT."
)
@_connection
def credential(
    upstream: str, id_: str, replaces: str, file: Path, url: str | None, token: str | None, as_json: bool
) -> None:
    """Give a new credential to the stored messages whose own the provider refuses.

    The secret is read from SENDGATE_NEW_CREDENTIAL, or else from standard input or a prompt.
    """
    client = AdminClient.find(file, url, token)
    secret = os.environ.get(_SECRET_VARIABLE) or (
        click.prompt("The new secret", hide_input=True, err=True) if sys.stdin.isatty() else sys.stdin.read()
    )
    result = client.post(
        ["upstreams", upstream, "credentials"], {"secret": secret, "id": id_, "replaces": replaces}
    )
    given = result["messages"]
    click.echo(json.dumps(result) if as_json else f"Gave it to {given:,} message{'s' * (given != 1)}.")
    if not given:
        raise SystemExit(1)


def _act(
    action: str,
    body: Json,
    usual_status: str,
    *,
    ids: tuple[str, ...],
    yes: bool,
    file: Path,
    url: str | None,
    token: str | None,
    as_json: bool,
    **filters: Any,
) -> None:
    if bool(ids) == any(filters.values()):
        raise click.UsageError("give either ids or filters, such as --campaign")
    client = AdminClient.find(file, url, token)
    if not ids:
        matches = client.messages(filters | {"status": filters["status"] or usual_status})
        ids = _confirmed(action, [message for message in matches if action in message["actions"]], yes)

    refusals = 0
    for start in range(0, len(ids), _BATCH):
        result = client.post(["messages", action], body | {"ids": ids[start : start + _BATCH]})
        (_print_json if as_json else _print_fates)(result["messages"])
        for refusal in result["refused"]:
            click.echo(f"{_plain(refusal['id'])}  {refusal['error']}", err=True)
        refusals += len(result["refused"])
    if refusals:
        raise SystemExit(1)


def _confirmed(action: str, messages: list[Json], yes: bool) -> tuple[str, ...]:
    """Their ids, oldest first."""
    statuses = Counter(message["status"] for message in messages)
    if not messages:
        click.echo(f"Nothing matches that there is to {action}.", err=True)
    elif not yes:
        if action == "retry" and statuses["unknown"]:
            click.echo("An unknown message may have been sent, so a retry may send it twice.", err=True)
        counts = " and ".join(f"{count:,} {status}" for status, count in statuses.items())
        click.confirm(f"{action.title()} {counts} message{'s' * (len(messages) > 1)}?", abort=True, err=True)
    return tuple(message["id"] for message in reversed(messages))


def _print_json(messages: Iterable[Json]) -> None:
    for message in messages:
        click.echo(json.dumps(message))


def _print_fates(messages: Iterable[Json]) -> None:
    for message in messages:
        why = [] if message["status"] == "sent" else filter(None, (message["policy"], message["reason"]))
        click.echo(_plain(f"{message['id']}  {message['status']}  {': '.join(why)}".rstrip()))


def _print_table(messages: list[Json]) -> None:
    columns = (*_COLUMNS, "receipt") if any(message.get("receipt") for message in messages) else _COLUMNS
    rows = [[name.removesuffix("_at").upper() for name in columns]]
    for message in messages:
        others = message["recipient_count"] - 1
        to = "".join(message["recipients"][:1]) + (f" +{others}" if others > 0 else "")
        cells = message | {"recipients": to, "created_at": message["created_at"][:19] + "Z"}
        if message.get("last_refused_at"):  # an older gateway does not say
            cells["recipients"] = f"({message['count']:,} merged)"
        if message.get("receipt_reason"):
            cells["receipt"] += f" ({message['receipt_reason']})"
        rows.append([_plain(cells.get(name) or "-") for name in columns])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def _plain(text: str) -> str:
    """A campaign's name must not be able to steer the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)

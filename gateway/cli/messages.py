"""`sendgate messages`: the delivery log and the outbox of a running gateway, through its admin API."""

import json
import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import click

from gateway.cli.admin_client import AdminClient, Command, Json, connected, reason_option
from gateway.cli.printing import plain, print_rows, to_the_second
from gateway.config.problems import closest, suggest

_BATCH = 200  # the most that the API takes at once
_COLUMNS = ("id", "created_at", "status", "upstream", "campaign", "recipients", "policy", "client")
_FACTS = (
    *("id", "status", "policy", "reason", "limit", "shadow_policies", "receipt", "receipt_reason"),
    *("recipients", "upstream", "client", "attempts", "provider_id", "priority", "send_at", "due_at"),
    *("deadline", "parent", "children", "actions"),
)
_MOST_SHOWN = 20  # of a list, such as recipients
# What can stop a message without being in the policy file.
_BUILT_IN = ("opt-out", "consent", "outbox", "store")
_BUILT_IN_EACH = (
    *("paused", "breaker", "provider-backoff", "retry-budget", "connections"),
    *("credential", "subscribers", "line-state", "schedule", "unknown-routes"),
)
_SECRET_VARIABLE = "SENDGATE_NEW_CREDENTIAL"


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
    """List, show, retry, cancel and settle a running gateway's messages, or give them a new credential."""


@command.command("list")
@_filters
@click.option("-n", "--limit", type=click.IntRange(0), default=50, show_default=True, help="0 lists all.")
@connected
def list_(limit: int, api: AdminClient, as_json: bool, **filters: Any) -> None:
    """List messages, newest first."""
    found = _matching(api, filters)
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
@click.argument("id_", metavar="ID")
@connected
def show(id_: str, api: AdminClient, as_json: bool) -> None:
    """Show one message, with its decisions and attempts. ID is its Sendgate-Id."""
    message = api.get(["messages", id_])
    if as_json:
        _print_json([message])
        return
    if message["policy"]:
        rooms = api.get(["room"], f"ids={message['id']}")["messages"]
        message["limit"] = list(map(_room_in_words, rooms))
    facts = {name: message.get(name) for name in _FACTS} | message["fields"]
    print_rows([(name, _in_words(value)) for name, value in facts.items() if value])
    click.echo()
    steps: list[Json] = [
        {"at": message["created_at"], "event": "received", "detail": None},
        *message["timeline"],
    ]
    print_rows([(step["at"], step["event"], step["detail"] or "") for step in steps])


@command.command()
@click.argument("ids", nargs=-1)
@_filters
@click.option("--ignore-limits", is_flag=True, help="Opt-outs, denials and provider plans still hold.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask before acting on a filter's matches.")
@reason_option
@connected
def retry(ignore_limits: bool, **options: Any) -> None:
    """Retry messages by id, or all that match the filters (undeliverable ones, unless --status says otherwise)."""
    _act("retry", {"ignore_limits": ignore_limits}, "undeliverable", **options)


@command.command()
@click.argument("ids", nargs=-1)
@_filters
@click.option("-y", "--yes", is_flag=True, help="Do not ask before acting on a filter's matches.")
@reason_option
@connected
def cancel(**options: Any) -> None:
    """Cancel messages by id, or all that match the filters (deferred ones, unless --status says otherwise)."""
    _act("cancel", {}, "deferred", **options)


@command.command()
@click.argument("id_", metavar="ID")
@click.option("--sent/--not-sent", default=None, help="What the provider's own records show.")
@reason_option
@connected
def settle(id_: str, sent: bool | None, reason: str, api: AdminClient, as_json: bool) -> None:
    """Record whether an unknown message was sent. One that was not is refunded."""
    if sent is None:
        raise click.UsageError("say which: --sent or --not-sent")
    message = api.post(["messages", id_, "settle"], {"sent": sent, "reason": reason})
    (_print_json if as_json else _print_fates)([message])


@command.command()
@click.argument("upstream")
@click.option("--id", "id_", default="", help="The first of a pair, such as Twilio's SID, if it has changed.")
@click.option(
    "--replaces", default="", help="Whose messages, if several credentials are refused: their CLIENT."
)
@reason_option
@connected
def credential(upstream: str, id_: str, replaces: str, reason: str, api: AdminClient, as_json: bool) -> None:
    """Give a new credential to the stored messages whose own the provider refuses.

    The secret is read from SENDGATE_NEW_CREDENTIAL, or else from standard input or a prompt.
    """
    secret = os.environ.get(_SECRET_VARIABLE) or (
        click.prompt("The new secret", hide_input=True, err=True) if sys.stdin.isatty() else sys.stdin.read()
    )
    result = api.post(
        ["upstreams", upstream, "credentials"],
        {"secret": secret, "id": id_, "replaces": replaces, "reason": reason},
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
    reason: str,
    api: AdminClient,
    as_json: bool,
    **filters: Any,
) -> None:
    if bool(ids) == any(filters.values()):
        raise click.UsageError("give either ids or filters, such as --campaign")
    if not ids:
        matches = _matching(api, filters | {"status": filters["status"] or usual_status})
        ids = _confirmed(action, [message for message in matches if action in message["actions"]], yes)

    refusals = 0
    for start in range(0, len(ids), _BATCH):
        result = api.post(["messages", action], body | {"reason": reason, "ids": ids[start : start + _BATCH]})
        (_print_json if as_json else _print_fates)(result["messages"])
        for refusal in result["refused"]:
            click.echo(f"{plain(refusal['id'])}  {refusal['error']}", err=True)
        refusals += len(result["refused"])
    if refusals:
        raise SystemExit(1)


def _matching(api: AdminClient, filters: Json) -> Iterator[Json]:
    """A name is doubted only if nothing has it, since the log outlasts a policy or a client."""
    found = api.messages(filters)
    if first := next(found, None):
        yield first
        yield from found
    elif filters["policy"] or filters["client"]:
        status = api.get(["status"])
        own = [f"{upstream}/{name}" for upstream in status["upstreams"] for name in _BUILT_IN_EACH]
        if (policy := filters["policy"]) and policy not in (known := [*status["policies"], *_BUILT_IN, *own]):
            # A plan's policy is often typed without its upstream.
            short = {name.rpartition("/")[2]: name for name in known} | {name: name for name in known}
            hint = (
                f"did you mean `{short[meant]}`?"
                if (meant := closest(policy, short))
                else suggest(policy, status["policies"])
            )
            click.echo(plain(f"There is no policy `{policy}`; {hint}"), err=True)
        if (client := filters["client"]) and (clients := status.get("clients")) and client not in clients:
            click.echo(plain(f"There is no client `{client}`; {suggest(client, clients)}"), err=True)


def _room_in_words(room: Json) -> str:
    """Such as "2 of 2 in 24 hours; room at ...", as the console has it."""
    state = f"{room['used']:,} of {room['max']:,} {room['window']}"
    if room["cost"] != 1:
        state += f", and it needs {room['cost']:,}"
    if not room["is_full"]:
        return f"{state}; room now"
    if not room["room_at"]:
        return f"{state}; waiting will not make room"
    return f"{state}; room at {to_the_second(room['room_at'])}"


def _in_words(value: object) -> str:
    if not isinstance(value, list):
        return str(value)
    others = len(value) - _MOST_SHOWN
    return ", ".join(value[:_MOST_SHOWN]) + (f" and {others:,} more" if others > 0 else "")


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
        click.echo(plain(f"{message['id']}  {message['status']}  {': '.join(why)}".rstrip()))


def _print_table(messages: list[Json]) -> None:
    columns = (*_COLUMNS, "receipt") if any(message.get("receipt") for message in messages) else _COLUMNS
    rows = [[name.removesuffix("_at").upper() for name in columns]]
    for message in messages:
        others = message["recipient_count"] - 1
        to = "".join(message["recipients"][:1]) + (f" +{others}" if others > 0 else "")
        cells = message | {"recipients": to, "created_at": to_the_second(message["created_at"])}
        if message.get("last_refused_at"):  # an older gateway does not say
            cells["recipients"] = f"({message['count']:,} merged)"
        if message.get("receipt_reason"):
            cells["receipt"] += f" ({message['receipt_reason']})"
        rows.append([cells.get(name) or "-" for name in columns])
    print_rows(rows)

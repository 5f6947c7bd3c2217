"""`sendgate status`: the console's overview, in a terminal."""

import json
from collections.abc import Iterator

import click

from gateway.cli.admin_client import AdminClient, Json, connected
from gateway.cli.printing import plain, print_rows, to_the_second


@click.command("status")
@connected
def command(api: AdminClient, as_json: bool) -> None:
    """Show how a running gateway is: its upstreams, pauses and limits."""
    status = api.get(["status"])
    if not as_json:  # first, since the rest needs the store
        click.echo(f"Sendgate {status['version']}, started {to_the_second(status['started_at'])}.")
        for line in _of_process(status):
            click.echo(plain(line))
    overview, pauses, policies = (api.get([name]) for name in ("overview", "pauses", "policies"))
    if as_json:
        click.echo(json.dumps({"status": status, "overview": overview, **pauses, **policies}))
        return
    for pause in pauses["pauses"]:
        by = f" by {pause['who']} at {to_the_second(pause['at'])}" if pause["who"] else ""
        why = pause["reason"] or "no reason given"
        click.echo(plain(f"The {pause['kind']} {pause['name']} was paused{by}: {why}"))
    for rows in (_upstreams(overview["upstreams"]), _limits(policies["policies"])):
        if rows[1:]:
            click.echo()
            print_rows(rows)


def _of_process(status: Json) -> Iterator[str]:
    reload = status["reload"]
    yield f"{reload['file']} was loaded {to_the_second(reload['loaded_at'])}."
    if reload["error"]:
        yield f"A reload was refused {to_the_second(reload['failed_at'])}, so the earlier policies are in force:"
        yield from (f"  {line}" for line in reload["error"].splitlines())
    if status["draining"]:
        yield "It is shutting down."
    if status["store"]["full"]:
        yield "The store is full, so new messages are refused."
    for name, trouble in status["troubled_loops"].items():
        yield f"The {name} loop is {trouble}."


def _upstreams(upstreams: list[Json]) -> list[list[str]]:
    counted = list(dict.fromkeys(status for each in upstreams for status in each["messages"]))
    return [
        [name.upper() for name in ("upstream", "health", *counted)],
        *(
            [
                each["name"],
                each["health"].replace("_", " "),
                *(f"{each['messages'].get(s, 0):,}" for s in counted),
            ]
            for each in upstreams
        ),
    ]


def _limits(policies: list[Json]) -> list[list[str]]:
    """The fullest count of each that is in use, the fullest first."""
    used = [(each, count) for each in policies for count in each["fullest"][:1] if count["used"]]
    used.sort(key=lambda pair: pair[1]["max"] / pair[1]["used"])
    return [
        ["LIMIT", "USED", "BY", "FREES UP"],
        *(
            [
                policy["name"] + " (shadow)" * policy["shadow"],
                f"{count['used']:,} of {count['max']:,}",
                ", ".join(f"{field} {value}" for field, value in count["per"].items() if value) or "-",
                to_the_second(count["frees_at"]) if count["frees_at"] else "-",
            ]
            for policy, count in used
        ),
    ]

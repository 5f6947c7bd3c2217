"""`sendgate status`: the console's overview, in a terminal."""

import json
from collections.abc import Iterator

import click

from gateway.cli.admin_client import AdminClient, Json, connected
from gateway.cli.printing import plain, print_rows, to_the_second

_NOTABLE_STEP = 5  # seconds
_ROUTES_SHOWN = 5
_FOR_EACH_PERSON = {"person", "recipient", "content"}  # too many counts to list, so none listed is not 0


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
    for line in (*_pauses(pauses["pauses"]), *_troubles(overview), *_closed_counts(policies["policies"])):
        click.echo(plain(line))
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
    elif status["store"]["shedding"]:
        yield f"The store is {status['store']['used']:.0%} full, so the oldest records are deleted early."
    if abs(ahead := status["clock_ahead_seconds"]) >= _NOTABLE_STEP:
        side = "ahead of" if ahead > 0 else "behind"
        yield f"The clock has stepped. The gateway's time is {abs(ahead):,.0f} seconds {side} it."
    for name, trouble in status["troubled_loops"].items():
        yield f"The {name} loop is {trouble}."


def _pauses(pauses: list[Json]) -> Iterator[str]:
    for pause in pauses:
        by = f" by {pause['who']} at {to_the_second(pause['at'])}" if pause["who"] else ""
        yield f"The {pause['kind']} {pause['name']} was paused{by}: {pause['reason'] or 'no reason given'}"


def _troubles(overview: Json) -> Iterator[str]:
    for upstream in overview["upstreams"]:
        name = upstream["name"]
        if held := upstream["held_messages"]:
            yield f"Messages held because the provider of {name} refuses their credential: {held:,}."
        if lost := upstream["receipts"].get("undelivered"):
            yield f"Messages that the provider of {name} reported undelivered since this start: {lost:,}."
        for line in upstream["lines"]:
            if not line["takes_new_contacts"]:
                yield f"The line {line['line']} of {name} is {line['state']}, and takes no new contacts."
    routes = sorted(overview["unknown_routes"], key=lambda each: -each["requests"])
    for each in routes[:_ROUTES_SHOWN]:
        fate = "refused" if each["refused"] else "forwarded with no send policy"
        yield f"Unknown route {each['route']} of {each['upstream']}: {each['requests']:,} {fate}."
    if others := routes[_ROUTES_SHOWN:]:
        yield f"Further unknown routes: {len(others):,}; --json lists them."


def _closed_counts(policies: list[Json]) -> Iterator[str]:
    for policy in policies:
        for count in policy["failures"]:
            if count["closed_until"] and not policy["shadow"]:
                what, until = _owner(count) or "all that it covers", to_the_second(count["closed_until"])
                yield f"Too many messages failed, so {policy['name']} has closed {what} until {until}."


def _owner(count: Json) -> str:
    return ", ".join(f"{field} {value}" for field, value in count["per"].items() if value)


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
    """The fullest count of each that is in use, the fullest first, and then the limits whose use is not known."""
    used = [(each, count) for each in policies for count in each["fullest"][:1] if count["used"]]
    used.sort(key=lambda pair: pair[1]["max"] / pair[1]["used"])
    return [
        ["LIMIT", "USED", "BY", "FREES UP"],
        *(
            [
                _label(policy),
                f"{count['used']:,} of {count['max']:,}",
                _owner(count) or "-",
                to_the_second(count["frees_at"]) if count["frees_at"] else "-",
            ]
            for policy, count in used
        ),
        *(
            [_label(policy), f"unknown of {policy['max']:,}", "-", "-"]
            for policy in policies
            if policy["max"] is not None and not policy["fullest"] and _FOR_EACH_PERSON & set(policy["per"])
        ),
    ]


def _label(policy: Json) -> str:
    return str(policy["name"]) + (" (shadow)" if policy["shadow"] else "")

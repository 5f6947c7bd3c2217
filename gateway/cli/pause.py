"""`sendgate pause`: the emergency stop."""

import json
from urllib.parse import urlencode

import click

from gateway.cli.admin_client import AdminClient, Command, connected, reason_option
from gateway.cli.printing import plain
from gateway.config.problems import closest


def switching(function: Command) -> Command:
    kind = click.argument("kind", type=click.Choice(["upstream", "client", "campaign"]))
    return kind(click.argument("name")(reason_option(connected(function))))


@click.command("pause")
@switching
def command(kind: str, name: str, reason: str, api: AdminClient, as_json: bool) -> None:
    """Stop an upstream, a client or a campaign.

    Its sends are refused and its outbox waits, on every gateway, until `sendgate resume`.
    """
    result = api.post([f"{kind}s", name, "pause"], {"reason": reason})
    click.echo(json.dumps(result) if as_json else plain(f"Paused the {kind} {name}."))
    if kind == "campaign" and name.lower() not in map(str.lower, _campaigns(api, name)):
        hint = f"; did you mean `{meant}`?" if (meant := closest(name, _campaigns(api))) else "."
        click.echo(plain(f"No campaign of that name has sent lately{hint}"), err=True)


def _campaigns(api: AdminClient, search: str = "") -> list[str]:
    query = urlencode({"search": search, "limit": 500}, errors="replace")
    return [each["name"] for each in api.get(["campaigns"], query)["campaigns"]]

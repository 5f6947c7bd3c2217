"""`sendgate resume`."""

import json

import click

from gateway.cli.admin_client import AdminClient
from gateway.cli.pause import switching
from gateway.cli.printing import plain


@click.command("resume")
@switching
def command(kind: str, name: str, reason: str, api: AdminClient, as_json: bool) -> None:
    """End a pause. An upstream's resume also lifts the provider's back-offs."""
    result = api.post([f"{kind}s", name, "resume"], {"reason": reason})
    click.echo(json.dumps(result) if as_json else plain(f"Resumed the {kind} {name}."))

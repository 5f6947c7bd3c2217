"""`sendgate migrate`: move a gateway's state from SQLite to Redis or Valkey."""

import os
from pathlib import Path

import click
import uvloop

from gateway.cli import errors
from gateway.clock import Clock
from gateway.config import load
from gateway.store.migrate import migrate
from gateway.store.vault import SECRET_VARIABLE


@click.command("migrate")
@click.argument("file", type=click.Path(path_type=Path, readable=False), default="sendgate.yaml")
@click.option(
    "--to",
    "url",
    required=True,
    metavar="URL",
    envvar="SENDGATE_MIGRATE_TO",
    show_envvar=True,
    help="The new store.url, such as redis://host:6379/0.",
)
def command(file: Path, url: str) -> None:
    """Copy all state from FILE's SQLite store to Redis or Valkey.

    Stop the gateway first. The SQLite store is left as it is, and an interrupted run can be repeated.
    """
    with errors.reported():
        settings = load(file, offline=True).store
        copied = uvloop.run(migrate(settings, url, Clock()))

    if os.environ.get(SECRET_VARIABLE, "").strip() or not settings.key_file.exists():
        key = f"Give every gateway the same {SECRET_VARIABLE} that this one had"
    else:
        key = f"Set {SECRET_VARIABLE} on every gateway to the text in {settings.key_file}"
    click.echo(
        f"Copied {copied.records:,} records, {copied.members:,} index members and {copied.entries:,} ledger "
        f"entries into the namespace {settings.namespace}. Next:\n"
        f"  1. In {file}, set store.url to the URL you gave.\n"
        f"  2. {key}: the state is encrypted under it.\n"
        "  3. Start the gateways. Do not start one on the SQLite store again: it would send its outbox twice."
    )

"""`sendgate upgrade`: let a store from an older release be written in the newest format."""

from pathlib import Path

import click
import uvloop

from gateway.cli import errors
from gateway.config import load
from gateway.store.base import FORMAT_VERSION
from gateway.store.upgrade import upgrade


@click.command("upgrade")
@click.argument("file", type=click.Path(path_type=Path, readable=False), default="sendgate.yaml")
def command(file: Path) -> None:
    """Move FILE's store to the newest format, which takes less room.

    Older releases cannot open it afterwards. On SQLite, stop the gateway first; on Redis or Valkey, gateways of this
    release may keep running.
    """
    with errors.reported():
        before = uvloop.run(upgrade(load(file, offline=True).store))
    if before == FORMAT_VERSION:
        click.echo(f"The store is already in format {FORMAT_VERSION}.")
    else:
        click.echo(f"The store was in format {before}, and is now in format {FORMAT_VERSION}.")

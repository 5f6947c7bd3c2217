"""`sendgate import`: load past conversations, opt-outs or subscriptions."""

import codecs
import io
import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import click
import uvloop
from rich.console import Console
from rich.progress import Progress

from gateway.cli import errors
from gateway.clock import wall_time
from gateway.config import load
from gateway.config.model import Upstream
from gateway.imports import cells, conversations, subscriptions
from gateway.imports.loading import Loader, open_loader
from gateway.imports.table import BadFile, NoHeader, Table
from gateway.providers import adapter_for
from gateway.providers.facts import Fact
from gateway.providers.onesignal.export import is_export
from gateway.providers.onesignal.targeting import canonical_id
from gateway.providers.twilio.names import sid

Reader = Callable[[Mapping[str, str]], list[Fact]]

_ROWS_PER_REDRAW = 500


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name} is not a time zone such as America/New_York") from None


def _encoding(name: str) -> str:
    try:
        "".encode(name)
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError(f"{name} is not an encoding such as cp1252") from None


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.argument("name", metavar="UPSTREAM")
@click.argument("data", type=click.Path(path_type=Path, exists=True, dir_okay=False))
@click.option(
    "--app-id", "--account", "account", metavar="ID", help="OneSignal's app id, or Twilio's account SID."
)
@click.option("--line", metavar="NUMBER", help="Your line, for rows that name none.")
@click.option("--opted-out", is_flag=True, help="The file is a list of contacts who have opted out.")
@click.option("--dates", type=click.Choice(["day-first", "month-first"]), help="How to read 01/02/2030.")
@click.option(
    "--zone", type=_zone, default="UTC", show_default=True, metavar="ZONE", help="For times that name none."
)
@click.option(
    "--encoding", type=_encoding, default="utf-8", metavar="NAME", help="If it is not UTF-8 or UTF-16."
)
def command(
    file: Path,
    name: str,
    data: Path,
    account: str | None,
    line: str | None,
    opted_out: bool,
    dates: Literal["day-first", "month-first"] | None,
    zone: ZoneInfo,
    encoding: str,
) -> None:
    """Load past conversations, opt-outs or OneSignal's subscription export from a CSV file.

    DATA may be gzipped, and the gateway may be running. Good rows are loaded, and bad ones reported with exit
    status 1. Loading a file again is harmless.
    """
    with errors.reported():
        config = load(file)
    if (upstream := config.upstreams.get(name)) is None:
        raise click.UsageError(f"{file} has no upstream {name}; choose from {', '.join(config.upstreams)}")
    if config.store.url == "sqlite::memory:":
        raise click.UsageError(f"the store of {file} is in memory, so an import would be lost at once")
    opening = open_loader(config, name, _account(upstream, account))
    assume = conversations.Assumptions(
        region=upstream.settings.region,
        dates=cells.Dates(wall_time(), dates, zone),
        saved_at=data.stat().st_mtime_ns // 1_000_000,
        line=_line(upstream, line),
        needs_line=adapter_for(upstream.provider).has_lines,
        all_opted_out=opted_out,
    )

    def is_header(columns: Collection[str]) -> bool:
        return is_export(columns) or conversations.is_header(columns, all_opted_out=opted_out)

    try:
        with errors.reported(), data.open("rb") as source:
            table = Table(source, is_header, encoding)
            rows = uvloop.run(_load(source, table, _reader(upstream, table, assume), opening))
    except NoHeader as error:
        expected = f"Expected OneSignal's subscription export, or {conversations.EXPECTED}"
        raise click.ClickException(f"{data}: {error}. {expected}") from None
    except BadFile as error:
        raise click.ClickException(f"{data}: {error}") from None
    click.echo(
        f"Rows: {rows['loaded']:,} loaded, {rows['idle']:,} with nothing to load, {rows['bad']:,} bad."
    )
    if rows["bad"]:
        raise SystemExit(1)


def _account(upstream: Upstream, given: str | None) -> str:
    """As the adapter will find it in requests."""
    account = given or upstream.app_id or upstream.settings.account
    if upstream.provider not in ("onesignal", "twilio"):
        if given:
            raise click.UsageError(f"{upstream.name} has one account, so leave out --app-id and --account")
        return upstream.settings.account
    if not account:
        option = "--app-id" if upstream.provider == "onesignal" else "--account"
        raise click.UsageError(f"say whose data this is with {option}")
    return sid(account) if upstream.provider == "twilio" else canonical_id(account).lower()


def _line(upstream: Upstream, given: str | None) -> str:
    if not given:
        return upstream.pool[0] if len(upstream.pool) == 1 else ""
    try:
        return cells.line(given, upstream.settings.region)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--line") from None


def _reader(upstream: Upstream, table: Table, assume: conversations.Assumptions) -> Reader:
    if not is_export(table.columns):
        return conversations.Conversations(table.columns, assume).facts
    if upstream.provider != "onesignal":
        raise BadFile(f"it is OneSignal's subscription export, and {upstream.name} is {upstream.provider}")
    if assume.all_opted_out:
        raise BadFile("OneSignal's export says who is subscribed, so leave out --opted-out")
    return subscriptions.Subscriptions(assume.region, assume.dates).facts


async def _load(
    source: io.BufferedReader, table: Table, read: Reader, opening: AbstractAsyncContextManager[Loader]
) -> Counter[str]:
    rows: Counter[str] = Counter()
    console, number = Console(stderr=True), 0
    size = os.fstat(source.fileno()).st_size if source.seekable() else None
    async with opening as loader:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            bar = progress.add_task("Importing", total=size)
            try:
                for number, row, problem in table:
                    try:
                        facts = [] if problem else read(row)
                    except ValueError as error:
                        facts, problem = [], str(error)
                    if problem:
                        console.out(f"row {number}: {problem}", highlight=False)
                    rows["bad" if problem else "loaded" if facts else "idle"] += 1
                    await loader.add(facts)
                    if size and rows.total() % _ROWS_PER_REDRAW == 0 and not source.closed:
                        progress.update(bar, completed=source.tell())
            except BadFile as error:
                await loader.flush()
                raise BadFile(f"{error}. The good rows up to row {number} are loaded") from error
            await loader.flush()
    return rows

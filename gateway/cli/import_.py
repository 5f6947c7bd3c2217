"""`sendgate import`: load past conversations, opt-outs or subscriptions."""

import codecs
import io
import os
import re
import shlex
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import click
import uvloop
from rich.console import Console
from rich.progress import Progress

from gateway.cli import errors
from gateway.clock import wall_time
from gateway.config import load
from gateway.config.model import UpstreamConfig
from gateway.imports import cells, columns, conversations, lists, reading
from gateway.imports.loading import Loader, open_loader
from gateway.imports.table import BadFile, NoHeader, Table, column_name
from gateway.providers import adapter_for
from gateway.providers.facts import Consent, Fact, UserSeen
from gateway.providers.onesignal.targeting import canonical_id
from gateway.providers.twilio.names import sid

_ROWS_PER_REDRAW = 500
_ACCOUNT_SID = re.compile(r"AC[0-9a-f]{32}", re.IGNORECASE)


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


def _role(given: str) -> tuple[str, str]:
    heading, _, role = given.rpartition("=")
    known = (*columns.ROLES, columns.IGNORE)
    if not heading or (role := column_name(role)) not in known:
        raise ValueError(f"write it like 'Reply text=content', with one of these roles: {', '.join(known)}")
    return column_name(heading), role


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
@click.option(
    "--column", "roles", type=_role, multiple=True, metavar="NAME=ROLE", help="What a column is, or `ignore`."
)
@click.option("--dry-run", is_flag=True, help="Say what would be loaded, and store nothing.")
def command(
    file: Path,
    name: str,
    data: Path,
    account: str | None,
    line: str | None,
    opted_out: bool,
    dates: cells.Order | None,
    zone: ZoneInfo,
    encoding: str,
    roles: tuple[tuple[str, str], ...],
    dry_run: bool,
) -> None:
    """Load past conversations, opt-outs or OneSignal's subscription export from a CSV file.

    DATA may be gzipped, and the gateway may be running. Good rows are loaded, and bad ones reported with exit
    status 1. Loading a file again is harmless.
    """
    with errors.reported():
        config = load(file)
    if (upstream := config.upstreams.get(name)) is None:
        raise click.UsageError(f"{file} has no upstream {name}; choose from {', '.join(config.upstreams)}")
    if config.store.url == "sqlite::memory:" and not dry_run:
        raise click.UsageError(f"the store of {file} is in memory, so an import would be lost at once")
    assume = conversations.Assumptions(
        region=upstream.settings.region,
        dates=cells.Dates(wall_time(), dates, zone),
        saved_at=data.stat().st_mtime_ns // 1_000_000,
        line=_line(upstream, line),
        needs_line=adapter_for(upstream.provider).has_lines,
        all_opted_out=opted_out,
        provider="generic" if upstream.settings.generic else upstream.provider,
        account=_account(upstream, account),
        pool=upstream.pool,
        keywords=upstream.settings.keywords,
    )

    read_table = partial(
        Table,
        is_header=partial(reading.is_header, all_opted_out=opted_out),
        encoding=encoding,
        renamed={heading: columns.cast(heading, role) for heading, role in roles},
        name_columns=lambda row: lists.name_columns(row, assume.region) if opted_out else None,
    )
    try:
        with errors.reported(), _rereadable(data) as reopen:
            if upstream.provider == "twilio" and not assume.account:
                with reopen() as source:
                    assume = replace(assume, account=_account_in(read_table(source), assume))
            with reopen() as source:
                size = os.fstat(source.fileno()).st_size
                table = read_table(source)
                if absent := dict(roles).keys() - table.headings:
                    raise BadFile(f"it has no column {min(absent)}, only {', '.join(table.headings)}")
                how = reading.decide(table, name, assume)
            _tell_columns(how)
            opening = nullcontext() if dry_run else open_loader(config, name, assume.account)
            with reopen() as source:
                totals = uvloop.run(_load(source, read_table(source), how, size, opening))
    except NoHeader as error:
        expected = f"Expected OneSignal's subscription export, or {conversations.EXPECTED}"
        raise click.ClickException(f"{data}: {error}. {expected}") from None
    except BadFile as error:
        raise click.ClickException(f"{data}: {error}") from None
    _tell_outcome(how, totals, dry_run=dry_run)
    if totals["bad"] or how.doubts:
        raise SystemExit(1)


def _account(upstream: UpstreamConfig, given: str | None) -> str:
    """As the adapter will find it in requests."""
    account = given or upstream.app_id or upstream.settings.account
    if upstream.provider not in ("onesignal", "twilio"):
        if given:
            raise click.UsageError(f"{upstream.name} has one account, so leave out --app-id and --account")
        return upstream.settings.account
    if upstream.provider == "twilio":
        return account and sid(account)  # or else the file may say
    if not account:
        raise click.UsageError("say whose data this is with --app-id")
    return canonical_id(account).lower()


def _account_in(table: Table, assume: conversations.Assumptions) -> str:
    """The first that Twilio's own export names."""
    names = conversations.Conversations(table.columns, assume).roles.get("account", ())
    named = (row[name] for _, row, problem in table if not problem for name in names)
    if not (names and (account := next(filter(_ACCOUNT_SID.fullmatch, named), None))):
        raise click.UsageError("say whose data this is with --account")
    return sid(account)


def _line(upstream: UpstreamConfig, given: str | None) -> str:
    if not given:
        return upstream.pool[0] if len(upstream.pool) == 1 else ""
    try:
        return cells.line(given, upstream.settings.region, may_be_name=upstream.provider == "twilio")
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--line") from None


@contextmanager
def _rereadable(data: Path) -> Iterator[Callable[[], io.BufferedReader]]:
    """A way to open the data from its start. A pipe is first copied to a file that has no name."""
    if data.is_file():
        yield lambda: data.open("rb")
        return
    with tempfile.TemporaryFile() as copy, data.open("rb") as pipe:
        shutil.copyfileobj(pipe, copy)

        def reopen() -> io.BufferedReader:
            copy.flush()
            os.lseek(copy.fileno(), 0, os.SEEK_SET)
            return open(copy.fileno(), "rb", closefd=False)

        yield reopen


def _tell_columns(how: reading.Reading) -> None:
    used = (name if name == role else f"{name} (as {role})" for name, role in how.used.items())
    _tell(f"Columns used: {', '.join(used)}.")
    _tell(f"Columns ignored: {', '.join(how.ignored) or 'none'}.")
    if how.settled_order:
        _tell(f"Dates are read {how.settled_order}, as some of them must be.")


def _tell_outcome(how: reading.Reading, totals: Counter[str], *, dry_run: bool) -> None:
    for heading, why in how.doubts.items():
        _tell(
            f"warning: the column {heading} may hold opt-outs that were not read: {why}. Give --column "
            f"{shlex.quote(heading)}=ROLE, with opted_out, subscribed, content (in a file of messages) or ignore"
        )
    _tell(f"Opt-outs found: {totals['opt-outs']:,}. Opt-ins found: {totals['opt-ins']:,}.")
    good = f"{totals['loaded']:,} {'would be loaded' if dry_run else 'loaded'}"
    click.echo(f"Rows: {good}, {totals['idle']:,} with nothing to load, {totals['bad']:,} bad.")
    if dry_run:
        click.echo("This was a dry run: nothing was stored.")


def _tell(text: str) -> None:
    """A heading is the file's own text, and must not drive the terminal."""
    click.echo("".join(each if each.isprintable() else "?" for each in text), err=True)


async def _load(
    source: io.BufferedReader,
    table: Table,
    how: reading.Reading,
    size: int,
    opening: AbstractAsyncContextManager[Loader | None],
) -> Counter[str]:
    """How many rows were `loaded`, `idle` and `bad`, and how many `opt-outs` and `opt-ins` they held."""
    totals: Counter[str] = Counter()
    console, number = Console(stderr=True), 0
    async with opening as loader:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            bar = progress.add_task("Importing" if loader else "Reading", total=size)
            try:
                for number, row, problem in table:
                    try:
                        facts = [] if problem else how.facts(row)
                    except ValueError as error:
                        facts, problem = [], str(error)
                    if problem:
                        console.out(f"row {number}: {problem}", highlight=False)
                    totals["bad" if problem else "loaded" if facts else "idle"] += 1
                    for consent in _consents(facts):
                        totals[consent] += 1
                    if loader:
                        await loader.add(facts)
                    if number % _ROWS_PER_REDRAW == 0 and not source.closed:
                        progress.update(bar, completed=source.tell())
            except BadFile as error:
                if not loader:
                    raise BadFile(f"{error}, after row {number}") from error
                await loader.flush()
                raise BadFile(f"{error}. The good rows up to row {number} are loaded") from error
            if loader:
                await loader.flush()
    return totals


def _consents(facts: list[Fact]) -> Iterator[str]:
    for fact in facts:
        if isinstance(fact, Consent):
            yield "opt-outs" if fact.opted_out else "opt-ins"
        elif isinstance(fact, UserSeen):
            for each in fact.subscriptions:
                if each.standing == "unsubscribed":
                    yield "opt-outs"

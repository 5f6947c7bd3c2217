"""`sendgate replay`: what a policy file would have done to past traffic."""

import io
import os
import shutil
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import orjson
from rich.console import Console
from rich.progress import Progress

from gateway.cli import errors
from gateway.config import Config, load
from gateway.simulation import summary, traffic
from gateway.simulation.replay import Replay
from gateway.store.base import StoreUnavailable, StoreUnusable

_FILE = click.Path(path_type=Path, readable=False)
_LINES_PER_UPDATE = 500


@click.command("replay")
@click.argument("file", type=_FILE)
@click.argument(
    "traffic_file", metavar="TRAFFIC", type=click.Path(exists=True, dir_okay=False, allow_dash=True)
)
@click.option("--json", "as_json", is_flag=True, help="Print one object for each line, and no summary.")
@click.option(
    "--against", type=_FILE, metavar="OTHER", help="List the lines that this file treats otherwise."
)
@click.option("--subscribers", type=click.IntRange(min=1), help="The count to use for `subscribers: auto`.")
def command(
    file: Path, traffic_file: str, as_json: bool, against: Path | None, subscribers: int | None
) -> None:
    """Show what a policy file would have done to traffic. Nothing is sent, and no store is touched."""
    configs = [_load(path, subscribers) for path in (file, against) if path]
    with ExitStack() as cleanup:

        def scratch() -> Path:
            return Path(cleanup.enter_context(TemporaryDirectory(prefix="sendgate-replay-")))

        try:
            path = _as_regular_file(traffic_file, scratch())
            replays = [
                cleanup.enter_context(closing(Replay(config, scratch(), subscribers=subscribers)))
                for config in configs
            ]
            for replay in replays:
                _run(replay, path)
        except traffic.BadTraffic as error:
            raise click.ClickException(f"{traffic_file}: {error}") from None
        except (OSError, sqlite3.Error, StoreUnavailable, StoreUnusable) as error:
            raise click.ClickException(f"cannot replay: {error}; scratch files go to TMPDIR") from None
        (_print_json if as_json else _print_summary)(*replays)


def _load(path: Path, subscribers: int | None) -> Config:
    with errors.reported():
        config = load(path, offline=True)
    for upstream in config.upstreams.values():
        if upstream.subscribers == "auto" and subscribers is None:
            advice = "give --subscribers, or its limits `of: subscribers` are not enforced"
            click.echo(f"warning: {path}: {upstream.name} has `subscribers: auto`; {advice}", err=True)
    return config


def _as_regular_file(name: str, scratch: Path) -> Path:
    """A pipe has no size to show progress against, and cannot be read twice."""
    if name != "-" and Path(name).is_file():
        return Path(name)
    with click.open_file(name, "rb") as pipe, (scratch / "traffic").open("wb") as copy:
        shutil.copyfileobj(pipe, copy)
    return scratch / "traffic"


def _run(replay: Replay, path: Path) -> None:
    console = Console(stderr=True)
    with (
        path.open("rb") as file,
        Progress(console=console, transient=True, disable=not console.is_terminal) as bar,
    ):
        task = bar.add_task(replay.config.path.name, total=os.fstat(file.fileno()).st_size)

        def lines(file: io.BufferedReader) -> Iterator[tuple[int, int, traffic.Line]]:
            for count, line in enumerate(traffic.read(file)):
                if count % _LINES_PER_UPDATE == 0:
                    bar.update(task, completed=file.tell())
                yield line
            bar.update(task, description="Emptying the outbox", completed=file.tell())

        replay.run(lines(file))


def _print_json(replay: Replay, other: Replay | None = None) -> None:
    pairs = summary.changes(replay, other) if other else ((fate, None) for fate in replay.fates())
    for fate, theirs in pairs:
        against = {"against": summary.as_json(theirs)} if theirs else {}
        sys.stdout.write(orjson.dumps({"line": fate.line} | summary.as_json(fate) | against).decode() + "\n")


def _print_summary(replay: Replay, other: Replay | None = None) -> None:
    console = Console(markup=False, highlight=False, emoji=False, width=200)
    for each in filter(None, (replay, other)):
        for part in summary.summarise(each):
            console.print(part)
    if other is None:
        return
    changed = 0
    for mine, theirs in summary.changes(replay, other):
        changed += 1
        click.echo(f"line {mine.line}: {summary.in_words(mine)} -> {summary.in_words(theirs)}")
    lines = "1 line changes" if changed == 1 else f"{changed:,} lines change"
    click.echo(f"{lines} from {replay.config.path.name} to {other.config.path.name}.")

"""`sendgate test`: run policy tests on a virtual clock."""

import textwrap
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import click

from gateway.config import ConfigError
from gateway.config.plans import TEST_SUFFIX
from gateway.simulation.junit import Verdict, to_xml
from gateway.simulation.runner import run_case
from gateway.simulation.simulator import unrouted_in_words
from gateway.simulation.suite import RawRequest
from gateway.simulation.suite_file import read_suite

_MARKS = {"passed": ("ok", "green"), "failure": ("FAIL", "red"), "error": ("ERROR", "red")}


@click.command("test")
@click.argument("paths", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("-k", "wanted", metavar="TEXT", default="", help="Run only the tests whose name has this text.")
@click.option("--junit", type=click.Path(dir_okay=False, path_type=Path), help="Write a JUnit report here.")
def command(paths: tuple[Path, ...], wanted: str, junit: Path | None) -> None:
    """Run policy tests: these files, and every *.test.yaml in these folders (by default, this one)."""
    verdicts: list[Verdict] = []
    for file in dict.fromkeys(file for path in paths or (Path(),) for file in _find(path)):
        click.secho(str(file), bold=True)
        for verdict in _run(file, wanted):
            verdicts.append(verdict)
            mark, colour = _MARKS[verdict.result]
            click.echo(f"  {click.style(f'{mark:5}', fg=colour)} {verdict.name}")
            if verdict.report:
                click.echo(textwrap.indent(verdict.report, " " * 8))
            if verdict.unrouted:
                click.echo(" " * 8 + unrouted_in_words(verdict.unrouted, "request"))
    if not verdicts:
        raise click.ClickException(f"no test's name has `{wanted}`")
    counts = Counter(verdict.result for verdict in verdicts)
    unread = f", {counts['error']} not readable" if counts["error"] else ""
    unrouted = sum(verdict.unrouted for verdict in verdicts)
    hint = f"; {unrouted:,} of the requests matched no route" if unrouted else ""
    click.echo(f"\n{counts['passed']} passed, {counts['failure']} failed{unread}{hint}.")
    if junit:
        try:
            junit.parent.mkdir(parents=True, exist_ok=True)
            junit.write_bytes(to_xml(verdicts))
        except OSError as error:
            raise click.ClickException(f"cannot write {junit}: {error.strerror}") from None
    if counts["passed"] < len(verdicts):
        raise SystemExit(1)


def _find(path: Path) -> list[Path]:
    """A policy file stands for the tests beside it."""
    if not path.is_dir():
        beside = path.with_name(path.stem + TEST_SUFFIX)
        return [beside if beside.is_file() else path]
    found = [
        file
        for file in sorted(path.rglob(f"*{TEST_SUFFIX}"))
        if not any(part.startswith(".") or part == "site-packages" for part in file.relative_to(path).parts)
    ]
    if not found:
        raise click.ClickException(f"no tests found: {path} has no file named *{TEST_SUFFIX}")
    return found


def _run(file: Path, wanted: str) -> Iterator[Verdict]:
    try:
        suite = read_suite(file)
    except ConfigError as error:
        yield Verdict(
            file, "reading the file", result="error", summary=str(error.problems[0]), report=str(error)
        )
        return
    for case in (case for case in suite.cases if wanted.lower() in case.name.lower()):
        started = time.perf_counter()
        unrouted: list[RawRequest] = []
        failure = run_case(suite, case, unrouted.append)
        seconds = time.perf_counter() - started
        if failure is None:
            yield Verdict(file, case.name, case.line, seconds, unrouted=len(unrouted))
        else:
            place = f"{file}:{failure.line}"
            report = (
                "\n".join([place, *failure.details]) if failure.details else f"{place}: {failure.summary}"
            )
            yield Verdict(
                file, case.name, case.line, seconds, "failure", failure.summary, report, len(unrouted)
            )

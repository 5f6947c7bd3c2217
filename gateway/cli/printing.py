"""What the API answers, for a terminal."""

from collections.abc import Sequence

import click


def plain(text: str) -> str:
    """A campaign's name must not be able to steer the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def to_the_second(moment: str) -> str:
    return f"{moment[:19]}Z"


def print_rows(rows: Sequence[Sequence[str]]) -> None:
    """In columns."""
    rows = [list(map(plain, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())

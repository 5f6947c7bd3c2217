"""A CSV file as a spreadsheet or an export saves it, read one row at a time."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

LONGEST_LINE = 1_000_000  # characters
HEADER_WITHIN = 50  # lines

_DELIMITERS = ",;\t|"
_LIKE_ADDRESS = re.compile(r""".*@.*|["'=+(]*\d[\d\s().eE+-]{3}.*""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class BadFile(Exception):
    """The file cannot be read, or cannot be read any further."""


class NoHeader(BadFile):
    pass


class Row(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: dict[str, str]
    problem: str = ""


class Table:
    """Column names are in lower case, with underscores. A byte that is not in the encoding becomes U+FFFD."""

    def __init__(
        self,
        file: io.BufferedReader,
        is_header: Callable[[Collection[str]], bool],
        encoding: str = "utf-8",
        *,
        renamed: Mapping[str, str] | None = None,
        name_columns: Callable[[Sequence[str]], list[str] | None] = lambda row: None,
    ) -> None:
        """`name_columns` is for a file without a header. It is shown rows until it gives names."""
        lines, start, renamed = _lines(file, encoding), list[str](), renamed or {}
        for line in itertools.islice(lines, HEADER_WITHIN):
            start.append(line)
            if header := _as_header(line, lambda names: is_header([renamed.get(n, n) for n in names])):
                delimiter, self.headings = header
                self._header_row = len(start)
                break
        else:
            delimiter, self.headings, self._header_row = _without_header(start, name_columns)
        self.columns = [renamed.get(name, name) for name in self.headings]
        if twice := [name for name, count in Counter(self.columns).items() if count > 1]:
            raise BadFile(f"row {self._header_row} has two columns named {twice[0]}; rename one")
        rest = itertools.chain(start[self._header_row :], lines)
        self._reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)

    def __iter__(self) -> Iterator[Row]:
        """Raises BadFile if the file breaks off."""
        width = len(self.columns)
        for number in itertools.count(self._header_row + 1):
            first_line = self._reader.line_num + 1
            try:
                cells = list(map(str.strip, next(self._reader)))
            except StopIteration:
                return
            except csv.Error as error:
                first, last = (self._header_row + line for line in (first_line, self._reader.line_num))
                lost = f"; nothing was read from lines {first} to {last}" if last > first else ""
                yield Row(number, {}, f"a quotation mark is out of place, or a cell too long ({error}){lost}")
                continue
            if any(cells[width:]):
                yield Row(number, {}, f"it has {len(cells)} cells, and the header or first row has {width}")
            elif any(cells) and not self._repeats_header(cells):
                filled = itertools.zip_longest(self.columns, cells[:width], fillvalue="")
                yield Row(number, dict(filled))

    def _repeats_header(self, cells: list[str]) -> bool:
        """As where several files were joined."""
        first = cells[0].replace("\ufeff", "").strip()
        if first and first[0].lower()[0] not in (self.headings[0][0], "-"):  # rules out most rows at a glance
            return False
        pairs = zip(cells, self.headings, strict=False)
        return all(column_name(cell, place) == heading for place, (cell, heading) in enumerate(pairs, 1))


def _lines(file: io.BufferedReader, encoding: str) -> Iterator[str]:
    try:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        start = source.peek(4)[:4]
        if start in _WORKBOOKS:
            raise BadFile("it is a workbook or a zip archive; save or unpack it as CSV")
        with io.TextIOWrapper(source, _encoding(start) or encoding, "replace", newline="") as text:
            while line := text.readline(LONGEST_LINE + 1):
                if len(line) > LONGEST_LINE:
                    raise BadFile(f"a line is longer than {LONGEST_LINE:,} characters")
                yield line
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise BadFile(f"it is damaged or cut short ({error})") from error


def _encoding(start: bytes) -> str | None:
    """What the file's first bytes prove."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    return {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(0))


def _as_header(line: str, is_header: Callable[[Collection[str]], bool]) -> tuple[str, list[str]] | None:
    for delimiter, cells in _readings(line):
        if is_header(names := [column_name(cell, place) for place, cell in enumerate(cells, 1)]):
            return delimiter, names
    return None


def _without_header(
    start: list[str], name_columns: Callable[[Sequence[str]], list[str] | None]
) -> tuple[str, list[str], int]:
    """The delimiter, the columns' names, and how many lines are titles."""
    for place, line in enumerate(start):
        for delimiter, cells in _readings(line):
            if names := name_columns(cells):
                # A mistyped address is a bad row, and no title.
                titles = next((n for n in range(place) if _LIKE_ADDRESS.fullmatch(start[n].strip())), place)
                if len(names) == 1 or not any(delimiter in title for title in start[:titles]):
                    return delimiter, names, titles
                raise NoHeader("its header names no column that is known")
    raise NoHeader(f"none of its first {HEADER_WITHIN} lines is a header" if start else "it is empty")


def _readings(line: str) -> Iterator[tuple[str, list[str]]]:
    """The likeliest first."""
    for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            yield delimiter, [cell.strip() for cell in cells]


def column_name(heading: str, place: int = 0) -> str:
    return re.sub(r"[\s-]+", "_", heading.replace("\ufeff", "").strip().lower()) or f"column_{place}"

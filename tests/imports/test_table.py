"""CSV files as spreadsheets save them."""

import gzip
import io

import pytest

from gateway.imports.table import LONGEST_LINE, BadFile, Table

PLAIN = "phone,opted_out\n+14155550123,yes\nzoë@example.com,no\n"
CELLS = [{"phone": "+14155550123", "opted_out": "yes"}, {"phone": "zoë@example.com", "opted_out": "no"}]


def table(content, **options):
    return Table(
        io.BufferedReader(io.BytesIO(content)), lambda names: {"phone", "opted_out"} <= set(names), **options
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n"),
        PLAIN.replace(",", " , ").replace("\n", "\r"),
        PLAIN.replace("phone,opted_out", '"PHONE","Opted-Out"').rstrip(),
        "Contacts, all; by phone\n\n" + PLAIN.replace("\n", "\n,\n\n"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace("yes\n", "yes\nPhone,Opted Out\n"),
    ],
    ids=["plain", "semicolons", "tabs", "spaces", "header", "title", "hint", "joined"],
)
def test_however_a_file_is_saved_it_has_the_same_rows(text, encoding, pack):
    assert [row.cells for row in table(pack(text.encode(encoding)))] == CELLS


def test_a_code_page_is_read_only_when_it_is_named():
    content = PLAIN.encode("cp1252")
    assert [row.cells for row in table(content, encoding="cp1252")] == CELLS
    assert list(table(content))[1].cells["phone"] == "zo\ufffd@example.com"


def test_rows_are_numbered_as_a_spreadsheet_shows_them():
    rows = table(b'Title\nphone,opted_out\n\n"two\nlines",no\n1,2,3\n"a"b,no\nlast,no\n"open,no\nlost,no\n')
    found = {row.number: row.problem for row in rows}
    assert {number: bool(problem) for number, problem in found.items()} == {
        4: False,
        5: True,
        6: True,
        7: False,
        8: True,
    }
    assert "lines 9 to 10" in found[8]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "empty"),
        (b"name,age\nAnn,3\n", "is a header"),
        (b"phone,opted_out,Phone\n", "two columns named phone"),
        (b"PK\x03\x04....", "workbook"),
        (gzip.compress(PLAIN.encode() * 999)[:-20], "cut short"),
        (b"x" * (LONGEST_LINE + 1), "longer than"),
    ],
    ids=["empty", "headless", "twice", "workbook", "cut", "endless"],
)
def test_a_file_that_cannot_be_read_says_why(content, reason):
    with pytest.raises(BadFile, match=reason):
        list(table(content))

"""Policy tests' results, and their JUnit form."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element, SubElement, indent, tostring

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True, slots=True)
class Verdict:
    file: Path
    name: str
    line: int = 0
    seconds: float = 0
    result: Literal["passed", "failure", "error"] = "passed"  # an error is a file that could not be read
    summary: str = ""
    report: str = ""
    unrouted: int = 0


def to_xml(verdicts: Sequence[Verdict]) -> bytes:
    root = Element("testsuites", _totals(verdicts))
    for file, group in groupby(verdicts, lambda verdict: str(verdict.file)):
        own = list(group)
        suite = SubElement(root, "testsuite", _totals(own), name=file)
        for each in own:
            place = {"classname": file, "file": file, "line": str(each.line)}
            case = SubElement(suite, "testcase", place, name=each.name, time=f"{each.seconds:.3f}")
            if each.result != "passed":
                SubElement(case, each.result, message=each.summary).text = each.report
    indent(root)
    return _NOT_XML.sub("\ufffd", tostring(root, "unicode")).encode() + b"\n"


def _totals(verdicts: Sequence[Verdict]) -> dict[str, str]:
    return {
        "tests": str(len(verdicts)),
        "failures": str(sum(each.result == "failure" for each in verdicts)),
        "errors": str(sum(each.result == "error" for each in verdicts)),
        "time": f"{sum(each.seconds for each in verdicts):.3f}",
    }

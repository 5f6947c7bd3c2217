"""A policy file is refused with its problems, or loads and can be put into words."""

import re
from pathlib import Path

from fuzz.words import ROOT, literals
from gateway.config import ConfigError, files, parse
from gateway.config.describe import describe

_SCHEMA = (ROOT / "gateway/config/schema.json").read_text()
_NOWHERE = ROOT / "fuzz/absent"
WORDS = [*(f"{key}: " for key in sorted(set(re.findall(r'"(\w+)": \{', _SCHEMA)))), *literals("config")]
WORDS += ["&a ", "*a", "<<: ", "${A}", "${A:-", "!!", "---", "\n  ", "\n    "]

# The names that an input makes up must not lead to real files.
files.Files.locate = lambda self, name: _NOWHERE / Path(name).name.strip(".")
files.matching = lambda pattern: []


def seeds():
    """Short ones: each run parses the whole file."""
    for page in (ROOT / "docs").rglob("*.md"):
        for block in re.findall(r"(?ms)^```yaml\n(.*?)^```", page.read_text()):
            upstreams = "" if "upstreams:" in block else "upstreams: {push: {provider: onesignal}}\n"
            yield f"{'' if 'version:' in block else 'version: 1'}\n{upstreams}{block}".encode()


def check(data):
    try:
        config = parse(data.decode(errors="replace"), _NOWHERE / "sendgate.yaml", {}, offline=True)
    except ConfigError as error:
        assert error.problems and str(error)
        return
    for policy in config.all_policies():
        describe(policy)

"""The manual's examples load, its links lead somewhere, and its reference agrees with the schema."""

import re
import textwrap
from pathlib import Path
from urllib.parse import unquote

import pytest

from gateway.config import parse
from gateway.config.reader import parse_yaml
from gateway.config.schema import schema
from gateway.simulation.runner import run_case
from gateway.simulation.suite_file import read_suite

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"(?ms)^ *```(\w*)[^\n]*\n(.*?)^ *```")
LINK = re.compile(r"""\]\(([^)\s]+)[^)]*\)|(?:src|srcset|href)="([^"]+)"|^\[[^\]]+\]: (\S+)""", re.MULTILINE)

# What a fragment is given, if it lacks the key.
SURROUNDINGS = {
    "version": "1",
    "upstreams": "{push: {provider: onesignal}, imessage: {provider: sendblue}, "
    "customerio: {provider: customerio}, twilio: {provider: twilio}}",
}


def name(page):
    return str(page.relative_to(ROOT))


def yaml_blocks():
    """Each block, with the policy file that came last before it on its page."""
    for page in PAGES:
        text, latest = page.read_text(), ""
        for fence in FENCE.finditer(text):
            if fence[1] in ("yaml", "yml"):
                block, line = textwrap.dedent(fence[2]), text.count("\n", 0, fence.start()) + 1
                yield pytest.param(block, latest, id=f"{name(page)}:{line}")
                latest = latest if re.search(r"(?m)^tests:", block) else block


def completed(fragment):
    given = parse_yaml(fragment, Path("fragment.yaml")).data
    return fragment + "".join(f"{key}: {value}\n" for key, value in SURROUNDINGS.items() if key not in given)


@pytest.mark.parametrize(("block", "latest"), list(yaml_blocks()))
def test_a_yaml_example_loads_and_a_policy_test_passes(block, latest, tmp_path):
    (tmp_path / "policies").symlink_to(ROOT / "policies")
    given = parse_yaml(block, Path("block.yaml")).data
    if "tests" not in given:
        assert parse(completed(block), tmp_path / "sendgate.yaml", {}, offline=True).upstreams
        return
    tested = tmp_path / given.get("file", "sendgate.yaml")
    if not tested.exists() and ("file" in given or "upstream" not in given):
        tested.write_text(completed(latest))
    suite = read_suite(tmp_path / "sendgate.test.yaml", block)
    assert suite.cases
    assert [failure.summary for case in suite.cases if (failure := run_case(suite, case))] == []


def prose(page):
    return FENCE.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_lead_to_a_file_and_a_heading(page):
    def is_broken(link):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        return not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target))

    links = map("".join, LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page))))
    assert [link for link in links if not re.match(r"\w+:", link) and is_broken(link)] == []


def settings(rules, prefix=""):
    for key, each in rules.get("properties", {}).items():
        yield prefix + key, each.get("default")
        yield from settings(each, f"{prefix}{key}.")


@pytest.mark.parametrize(
    ("definition", "page"),
    [
        *((each, "policies.md") for each in ("", "upstream", "policy")),
        *((each, "providers/generic.md") for each in ("generic", "generic_route", "generic_webhook")),
    ],
)
def test_the_reference_names_every_key(definition, page):
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", prose(ROOT / "docs" / page)))))
    keys = [key for key, _ in settings(schema()["$defs"].get(definition, schema()))]
    assert [key for key in keys if key.rpartition(".")[2] not in named] == []


def test_the_reference_gives_the_schemas_defaults():
    rows = re.findall(r"(?m)^\| `([\w.]+)` \| `([^`]+)` \|", prose(ROOT / "docs/policies.md"))
    written = {key: default.replace(",", "") for key, default in rows}
    every = [*settings(schema()), *settings(schema()["$defs"]["upstream"])]
    defaults = {key: str(default).replace("False", "false") for key, default in every if default is not None}
    assert {key: written.get(key) for key in defaults} == defaults

import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.config import load, parse
from gateway.config.plans import shipped_plans
from gateway.config.schema import schema
from gateway.providers import DESCRIBED, PROVIDERS

FILE = Path("sendgate.yaml")


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *options: CliRunner().invoke(main, ["init", *options])


@pytest.mark.parametrize(
    ("provider", "plan"),
    [
        ("onesignal", "none"),
        ("generic", "none"),
        *((each, "none") for each in DESCRIBED),
        *((each, plan) for each in PROVIDERS for plan in shipped_plans(each)),
    ],
)
def test_the_file_loads_as_written_and_with_its_examples_switched_on(init, provider, plan):
    assert init("--provider", provider, "--plan", plan).exit_code == 0
    upstream = load(FILE, {}).upstreams[provider]
    assert (upstream.provider, upstream.plan or "none") == (provider, plan)

    uncommented = re.sub(r"(?m)^( *)# ( *(?!yaml-)[a-z_-]+:)", r"\1\2", FILE.read_text())
    config = parse(uncommented, FILE, {}, offline=True)
    assert [policy.name for policy in config.policies] == ["marketing-cap"]
    assert not config.warnings


def test_the_choice_about_unknown_routes_is_written_out(init):
    init()
    FILE.write_text(FILE.read_text().replace("unknown_routes: allow", "unknown_routes: deny"))
    assert load(FILE).upstreams["onesignal"].unknown_routes == "deny"


def test_the_schema_link_works_offline(init):
    init("deploy/gateway.yaml")
    link = Path("deploy/gateway.yaml").read_text().splitlines()[0].partition("$schema=")[2]
    assert json.loads(Path("deploy", link).read_text()) == schema()


def test_an_existing_file_is_replaced_only_by_force(init):
    FILE.write_text("mine")
    assert (init().exit_code, FILE.read_text()) == (1, "mine")
    assert init("--force").exit_code == 0
    assert load(FILE).upstreams["onesignal"].plan == "free"


def test_an_unknown_plan_gets_a_suggestion_and_writes_nothing(init, tmp_path):
    result = init("--provider", "Sendblue", "--plan", "blueocean")
    assert result.exit_code == 2
    assert "did you mean `blue-ocean`?" in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_sandbox_is_offered_where_it_has_a_stand_in(init):
    assert "real provider" in init("--provider", "twilio").stdout
    assert load(FILE).upstreams["twilio"].url.startswith("https://")
    init("--provider", "twilio", "--sandbox", "--force")
    assert load(FILE).upstreams["twilio"].url == "http://127.0.0.1:8090/twilio"
    assert "no stand-in" in init("--provider", "generic", "--sandbox", "--force").stderr

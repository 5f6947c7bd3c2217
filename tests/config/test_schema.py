import json
import random
from dataclasses import replace

import pytest
import yaml
from jsonschema import Draft202012Validator

from gateway.config import ConfigError, parse
from gateway.config.plans import shipped_plans
from gateway.config.schema import schema
from gateway.providers import PROVIDERS

EXAMPLE = """
version: 1
admin: {listen: "127.0.0.1:1", token: "${TOKEN:-t}", hosts: [a]}
store: {url: "sqlite:x.db"}
include: [teams/*.yaml]
upstreams:
  sms:
    provider: sendblue
    plan: blue-ocean
    pool: ["+14155550123"]
    fields: {tenant: body.tenant}
    retry: {backoff: {first: 1s, max: 2s}}
    webhook: {secret: s}
    policies: {burst: {rate: {max: "${MAX:-5}"}, match: {tenant: a}}}
policies:
  cap:
    match: {class: {not: [otp]}}
    quota: {max: {times: 2, of: subscribers}, calendar: {every: day}}
    per: [person]
    unless: {replied_within: 1d}
    overrides: [{match: {campaign: sale}, on_limit: {defer: 2h}}]
  night: {quiet_hours: {from: "21:00", to: "08:00"}, on_limit: drop}
  closed: {deny: closed}
"""


def defaults(rules):
    found = {}
    for key, each in rules["properties"].items():
        if "default" in each:
            found[key] = each["default"]
        elif "properties" in each and (inner := defaults(each)):
            found[key] = inner
    return found


def slots(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


def test_an_editor_accepts_what_the_loader_accepts():
    Draft202012Validator.check_schema(schema())
    Draft202012Validator(schema()).validate(yaml.safe_load(EXAMPLE))
    plans = Draft202012Validator({"$defs": schema()["$defs"], "$ref": "#/$defs/policy_file"})
    for provider in PROVIDERS:
        for path in shipped_plans(provider).values():
            plans.validate(yaml.safe_load(path.read_bytes()))


def test_the_schema_offers_every_provider():
    assert schema()["$defs"]["upstream"]["properties"]["provider"]["enum"] == list(PROVIDERS)


def test_the_schemas_defaults_are_the_loaders(configure):
    implicit = configure()
    upstream = {"provider": "onesignal", **defaults(schema()["$defs"]["upstream"])}
    explicit = {"version": 1, **defaults(schema()), "upstreams": {"push": upstream}}
    assert replace(parse(json.dumps(explicit), implicit.path), warnings=()) == implicit


@pytest.mark.parametrize("junk", [None, "", "x", -1, True, [], [[]], [None], {}, {"x": 1}], ids=repr)
def test_junk_in_any_place_loads_or_is_refused_with_a_line(tmp_path, junk):
    count = len(list(slots(yaml.safe_load(EXAMPLE))))
    for index in random.Random(repr(junk)).sample(range(count), 25):
        data = yaml.safe_load(EXAMPLE)
        parent, key = list(slots(data))[index]
        parent[key] = junk
        try:
            parse(yaml.safe_dump(data), tmp_path / "sendgate.yaml", {})
        except ConfigError as error:
            assert error.problems
            assert all(problem.line >= 1 for problem in error.problems)


@pytest.mark.parametrize("keys", ["<<: *d, Per: line", "PER: line, <<: *d", "<<: [{Per: line}, *d]"])
def test_a_merged_key_is_overridden_in_any_spelling(configure, keys):
    config = configure(f"policies:\n  a: &d {{rate: {{max: 1, window: 1s}}, per: account}}\n  b: {{{keys}}}")
    assert [policy.per for policy in config.policies] == [("account",), ("line",)]

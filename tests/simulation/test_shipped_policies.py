"""Every plan and example has tests, they pass, and they notice a changed number."""

from dataclasses import replace
from datetime import time

import pytest

from gateway.config.model import MILLION, Calendar, FailureRate, Multiple, Ramp
from gateway.config.plans import DESCRIPTION, TEST_SUFFIX, plans_folder
from gateway.simulation.runner import run_case
from gateway.simulation.suite_file import read_suite

FILES = sorted(
    path for path in plans_folder().rglob("*.yaml") if not path.name.endswith((TEST_SUFFIX, DESCRIPTION))
)
each_file = pytest.mark.parametrize("file", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")


def suite_of(file):
    return read_suite(file.with_name(file.stem + TEST_SUFFIX))


@each_file
def test_every_shipped_file_has_tests_that_pass(file):
    suite = suite_of(file)
    failures = {case.name: (f.line, f.summary) for case in suite.cases if (f := run_case(suite, case))}
    assert file.resolve() in [source.resolve() for source in suite.config.sources]
    assert not failures


def loosened(policy):
    """The policy with each of its limit's numbers changed in turn."""
    rule = policy.rule
    if isinstance(rule, FailureRate):
        yield "max", replace(rule, max=rule.max + 100 / rule.of_last)
        yield "pause", replace(rule, pause=rule.pause * 3 // 4)
    elif isinstance(most := getattr(rule, "max", None), Multiple):
        yield "max", replace(rule, max=Multiple(most.times + 0.1))
    elif isinstance(most, Ramp):
        for end in ("start", "end"):
            yield end, replace(rule, max=replace(most, **{end: getattr(most, end) + 1}))
        yield "over", replace(rule, max=replace(most, over=most.over * 3 // 4))
    elif most is not None:
        yield "max", replace(rule, max=most + (MILLION // 100 if policy.counts_money else 1))
    if isinstance(window := getattr(rule, "window", None), Calendar):
        yield "calendar", replace(rule, window=replace(window, at=time(window.at.hour + 1)))
    elif window:
        yield "window", replace(rule, window=window * 3 // 4)
    if getattr(rule, "min_gap", 0):
        yield "min_gap", replace(rule, min_gap=rule.min_gap * 3 // 4)


def with_rule(config, name, rule):
    def edited(policies):
        return tuple(replace(policy, rule=rule) if policy.name == name else policy for policy in policies)

    upstreams = {key: replace(each, policies=edited(each.policies)) for key, each in config.upstreams.items()}
    return replace(config, upstreams=upstreams, policies=edited(config.policies))


def names_in(case):
    expectations = [each for step in case.steps for each in (step.expect, step.later) if each]
    return {name for each in expectations for name in (each.policy, *(each.flagged or ()))}


@each_file
def test_no_maximum_or_window_can_change_unnoticed(file):
    suite, unnoticed = suite_of(file), []
    for policy in suite.config.all_policies():
        if policy.from_plan and file.parent.name == "examples":
            continue
        likeliest = sorted(suite.cases, key=lambda case: policy.name.rpartition("/")[2] not in names_in(case))
        for number, rule in loosened(policy):
            changed = replace(suite, config=with_rule(suite.config, policy.name, rule))
            if not any(run_case(changed, case) for case in likeliest):
                unnoticed.append(f"{policy.name} {number}")
    assert not unnoticed

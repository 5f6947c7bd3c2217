"""The APIs that come described, as `policies/<provider>/api.yaml`, and a file's changes to them."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from gateway.config.plans import DESCRIPTION, plans_folder
from gateway.config.problems import ConfigError, Report
from gateway.config.reader import parse_yaml, read_text
from gateway.config.schema import Conformer
from gateway.providers.generic.adapter import methods_and_path

Description = Mapping[str, Any]


@cache
def shipped(provider: str) -> Description:
    """Its `url` and its `generic`."""
    path, report = plans_folder() / provider / DESCRIPTION, Report()
    root = Conformer(report, {}, offline=False).conform(
        parse_yaml(read_text(path), path, report.errors), "description_file"
    )
    if report.errors:
        raise ConfigError(report.errors)
    parsed: Description = root.parsed()
    return parsed


def overlaid(base: Description, own: Description) -> Description:
    """Each section and each route is overridden key by key. The file's own routes are matched first."""
    merged = _merged(base, own)
    routes, others = {}, dict(base.get("routes", {}))
    for line, route in own.get("routes", {}).items():
        methods, path = methods_and_path(line)
        original: Description = {}
        for other in list(others):
            its_methods, its_path = methods_and_path(other)
            if its_path.lower() == path.lower() and set(methods) & set(its_methods):
                original = original or others[other]
                if set(methods) >= set(its_methods):
                    del others[other]
        routes[line] = _merged(original, route)
    return merged | {"routes": routes | others}


def _merged(base: Description, own: Description) -> dict[str, Any]:
    sections = ("success", "view", "error", "webhook", "fields")
    return {**base, **own} | {key: base[key] | own[key] for key in sections if key in base and key in own}

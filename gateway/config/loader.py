"""The one loader behind start-up, reload and `check`."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from gateway.config.admin import build_admin
from gateway.config.clients import build_clients, open_upstreams
from gateway.config.content import check_content
from gateway.config.countries import check_countries
from gateway.config.entrances import check_entrances
from gateway.config.files import Files
from gateway.config.lint import lint
from gateway.config.model import Admin, Config, Limits, MessageClass, Outbox, StoreSettings, Tls
from gateway.config.nodes import Node
from gateway.config.notify import build_notify
from gateway.config.policies import FIELDS, OPTIONAL_FIELDS, PolicyBuilder, Written
from gateway.config.problems import ConfigError, Report
from gateway.config.reader import parse_yaml, read_text
from gateway.config.schema import Conformer
from gateway.config.units import format_duration
from gateway.config.upstreams import build_upstream
from gateway.providers.base import Settings


def load(path: Path, environ: Mapping[str, str] = os.environ, *, offline: bool = False) -> Config:
    """Raises ConfigError, with every problem found.

    `offline` is for tools that reach no provider: an unset `${NAME}` gets a placeholder, unless it stands
    for a limit, and certificates need not exist.
    """
    return parse(read_text(path.absolute()), path, environ, offline=offline)


def parse(text: str, path: Path, environ: Mapping[str, str] = os.environ, *, offline: bool = False) -> Config:
    """As `load`, for text that stands in for the file at `path`."""
    return _build(text, Files(path.absolute(), Conformer(Report(), environ, offline)))


def load_admin(path: Path, environ: Mapping[str, str] = os.environ) -> Admin:
    """The `admin` section alone, so that a mistake elsewhere does not keep an operator from the gateway.

    Raises ConfigError if that section is wrong, or may be misspelt.
    """
    files = Files(path.absolute(), Conformer(Report(), environ, offline=True))
    errors = files.conformer.report.errors
    root = files.conformer.conform(parse_yaml(read_text(files.main), files.main, errors))
    admin = root.section("admin")
    is_right = root.get("admin") is not None and admin.is_sound()
    is_left_out = "admin" not in root and "upstreams" in root and not root.incomplete
    if not (is_right or is_left_out):
        raise ConfigError(errors)
    return build_admin(admin, _tls(admin.section("tls"), files), ())


def wanted_by(path: Path, environ: Mapping[str, str] = os.environ) -> list[str]:
    """Glob patterns for the files that loading `path` looks for, even if it then fails."""
    files = Files(path.absolute(), Conformer(Report(), environ, offline=False))
    with suppress(ConfigError):
        _build(read_text(path), files)
    return files.wanted


def _build(text: str, files: Files) -> Config:
    report = files.conformer.report
    root = files.conformer.conform(parse_yaml(text, files.main, report.errors))
    region = root.meaning_of("region", Settings().region)
    declared = root.section("upstreams")
    upstreams = [
        built for name, node in declared.items() if (built := build_upstream(name, node, region, files))
    ]
    all_known = upstreams and len(upstreams) == len(declared.value) and not declared.incomplete
    fields = FIELDS.union(*(built.fields for built in upstreams)) if all_known else None
    policies = _shared_policies(root, files, PolicyBuilder(fields, region))
    clients, admin = build_clients(root.section("clients"), declared.value), root.section("admin")
    config = Config(
        path=files.main,
        store=_store(root.section("store"), files),
        upstreams={built.upstream.name: built.upstream for built in upstreams},
        policies=tuple(written.policy for written in policies),
        clients=clients,
        classes=_classes(root.section("classes")),
        redefined=OPTIONAL_FIELDS.intersection(
            name for built in upstreams for name in (*built.upstream.fields, *built.adapter.own_fields)
        ),
        tls=_tls(root.section("tls"), files),
        admin=build_admin(admin, _tls(admin.section("tls"), files), clients),
        region=region,
        limits=Limits(**root.section("limits").pick("body", "buffered", "callers")),
        outbox=_outbox(root.section("outbox")),
        notify=build_notify(root.section("notify"), files),
        record=files.locate(record.meaning) if (record := root.get("record")) else None,
        sources=tuple(dict.fromkeys([files.main, *files.sources])),
        **root.pick("listen", "drain"),
    )
    check_entrances(config, root, upstreams)
    written = [*policies, *(each for built in upstreams for each in built.policies)] if all_known else []
    if "country" not in config.redefined:
        check_countries(each.node for each in written)
    if "content" not in config.redefined:
        check_content(written, upstreams)
    for name in open_upstreams(config) if "clients" not in root else ():
        if held := declared.section(name).get("credentials"):
            held.error(
                "anybody who reaches the proxy could send with these; add `clients`, or listen on 127.0.0.1"
            )
    if config.limits.body > config.limits.buffered:
        root.section("limits").error("`body` is larger than `buffered`, which all requests share")
    if report.errors:
        raise ConfigError(report.errors)
    lint(upstreams, policies, () if "client" in config.redefined else config.clients)
    return replace(config, warnings=tuple(map(str, sorted(set(report.warnings)))))


def _shared_policies(root: Node, files: Files, builder: PolicyBuilder) -> list[Written]:
    first: dict[str, Node] = {}
    written = []
    for section in (root.section("policies"), *files.included(root.section("include"))):
        for name, node in section.items():
            if (other := first.setdefault(name, node)) is not node:
                node.error(f"is already defined at {other.file}:{other.line}; rename one")
            if policy := builder.build(name, node):
                written.append(Written(policy, node))
    return written


def _classes(section: Node) -> dict[str, MessageClass]:
    classes: dict[str, MessageClass] = {}
    for name, node in section.items():
        if name.lower() in classes:
            node.error("is repeated, since case is ignored; keep one")
        classes[name.lower()] = MessageClass(**node.pick("priority", "expires"))
    return classes


def _store(node: Node, files: Files) -> StoreSettings:
    url: str = node.meaning_of("url", "sqlite:sendgate.db")
    key_file = files.locate("sendgate.key")
    if url.startswith("sqlite:") and url != "sqlite::memory:":
        database = files.locate(url.removeprefix("sqlite:"))
        url, key_file = f"sqlite:{database}", database.parent / key_file.name
    if named := node.get("key_file"):
        key_file = files.locate(named.meaning)
    settings = node.pick("on_failure", "durability", "replicas", "namespace", "timeout")
    is_replicated = settings.get("durability") == "replicated"
    if is_replicated and url.startswith("sqlite:") and (durability := node.get("durability")):
        durability.error(
            "SQLite has no replicas; write process or power, or give `url` a Redis or Valkey server"
        )
    if not is_replicated and (replicas := node.get("replicas")) and replicas.meaning > 1:
        replicas.error("counts only with `durability: replicated`; add that, or remove this")
    return StoreSettings(url, key_file, **settings)


def _tls(node: Node, files: Files) -> Tls | None:
    paths = {key: files.existing(child) for key, child in node.items()}
    return Tls(**paths) if len(paths) == 2 else None


def _outbox(node: Node) -> Outbox:
    outbox = Outbox(**node.pick("size", "retention", "sent_retention"))
    if outbox.sent_retention > outbox.retention:
        node.section("sent_retention").error(
            f"cannot be longer than `retention`, which is {format_duration(outbox.retention)}"
        )
    return outbox

"""`sendgate check`: validate a policy file and say what it means."""

import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path

import click

from gateway.clock import to_datetime, wall_time
from gateway.config import Config, ConfigError, load
from gateway.config.clients import remarks
from gateway.config.describe import base_urls, describe, describe_class, describe_notify
from gateway.config.model import Policy, UpstreamConfig
from gateway.config.quiet import past_dates
from gateway.providers import adapter_for


@click.command("check")
@click.argument("file", type=click.Path(path_type=Path, readable=False), default="sendgate.yaml")
@click.option("--offline", is_flag=True, help="Do without unset secrets and missing certificates, as in CI.")
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
def command(file: Path, offline: bool, strict: bool) -> None:
    """Validate a policy file, and print its policies in plain words."""
    try:
        config = load(file, offline=offline)
    except ConfigError as error:
        for problem in error.problems:
            click.echo(f"{click.style('error', fg='red')}: {problem}", err=True)
        click.echo(f"{file} has {_count(len(error.problems), 'error', 'errors')}.", err=True)
        raise SystemExit(1) from None
    _print_policies(config)
    for remark in (*remarks(config), *past_dates(config.all_policies(), to_datetime(wall_time()).date())):
        click.echo(f"{click.style('note', fg='cyan')}: {remark}", err=True)
    for warning in config.warnings:
        click.echo(f"{click.style('warning', fg='yellow')}: {warning}", err=True)
    totals = (
        _count(len(config.upstreams), "upstream", "upstreams"),
        _count(len(config.all_policies()), "policy", "policies"),
        _count(len(config.warnings), "warning", "warnings"),
    )
    fails = strict and config.warnings
    click.echo(f"{file} {'fails --strict' if fails else 'is valid'}: {', '.join(totals)}.")
    if fails:
        raise SystemExit(1)


def _print_policies(config: Config) -> None:
    for upstream in config.upstreams.values():
        plan = f"plan {upstream.plan}" if upstream.plan else "no plan"
        click.secho(f"{upstream.name} ({upstream.provider}, {plan})", bold=True)
        for url in base_urls(config, upstream):
            click.echo(f"  {url} -> {_shown_url(upstream)}")
        if upstream.credentials:
            click.echo("  the gateway holds the provider's credentials")
        if config.clients:
            names = ", ".join(client.name for client in config.clients if client.reaches(upstream.name))
            click.echo(f"  clients: {names or 'none'}")
        if upstream.reserve:
            click.echo(f"  reserve: {upstream.reserve:,}, held back from every limit `of: subscribers`")
        _print_each(config, upstream.policies, upstream.reserve)
    if config.policies:
        click.secho("Across all upstreams", bold=True)
        _print_each(config, config.policies)
    if config.notify:
        click.secho("Notifications", bold=True)
        click.echo(textwrap.indent(textwrap.fill(describe_notify(config.notify), 100), "  ") + "\n")
    if config.classes:
        click.secho("Classes", bold=True)
        for name, settings in config.classes.items():
            click.secho(f"  {name}", fg="cyan")
            click.echo(f"    {describe_class(settings)}")
        click.echo()


def _print_each(config: Config, policies: Sequence[Policy], reserve: int = 0) -> None:
    width = min(shutil.get_terminal_size((110, 24)).columns, 110)
    for policy in policies:
        click.secho(f"  {policy.name}", fg="cyan")
        words = describe(policy, reserve, on=config.upstreams.values())
        lines = textwrap.wrap(words, max(width - 4, 40), break_on_hyphens=False)
        click.echo(textwrap.indent("\n".join(lines), "    "))
    click.echo()


def _count(amount: int, one: str, many: str) -> str:
    return f"{amount} {one if amount == 1 else many}"


def _shown_url(upstream: UpstreamConfig) -> str:
    settings = upstream.settings
    return (
        upstream.url.removesuffix(settings.url_path) + adapter_for(upstream.provider)(settings).shown_url_path
    )

"""`sendgate demo`."""

import asyncio
import shutil
import socket
import tempfile
from pathlib import Path

import aiohttp
import click
import uvloop
from rich.console import Console
from rich.table import Table

from gateway.admin import logs
from gateway.cli.demo import comparison, traffic
from gateway.cli.demo.app import APP_ID, App
from gateway.cli.serve import allow_many_connections, running, stop_signal
from gateway.cli.service import CannotStart, Service
from gateway.config import ConfigError, load
from gateway.sandbox import Sandbox


@click.command()
@click.option("--once", is_flag=True, help="Exit after the comparison.")
@click.option("--listen", metavar="HOST:PORT", help="For the proxy. Default: 127.0.0.1:8080, or a free port.")
@click.option(
    "--admin", metavar="HOST:PORT", help="For the console. Default: 127.0.0.1:9090, or a free port."
)
def command(once: bool, listen: str | None, admin: str | None) -> None:
    """Run a gateway, stand-in providers and sample traffic. No account is needed."""
    logs.configure("error")
    allow_many_connections()
    addresses = {"LISTEN": listen or _usual_or_free(8080), "ADMIN": admin or _usual_or_free(9090)}
    with tempfile.TemporaryDirectory(prefix="sendgate-demo-") as folder:
        file = Path(shutil.copy(Path(__file__).with_name("sendgate.yaml"), folder))
        try:
            uvloop.run(_demonstrate(file, addresses, once))
        except (ConfigError, CannotStart) as error:
            raise click.ClickException(str(error)) from error


async def _demonstrate(file: Path, addresses: dict[str, str], once: bool) -> None:
    async with Sandbox() as sandbox, aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        environ = addresses | {"SANDBOX": sandbox.url}
        service = Service(load(file, environ), environ=environ)
        sandbox.onesignal.settings.subscribers = 1000
        async with running(service):
            sandbox.sendblue.settings.webhook_url = f"{service.url}/_sendgate/webhooks/imessage"
            direct = App(
                http, f"{sandbox.url}/onesignal", f"{sandbox.url}/sendblue", f"{sandbox.url}/customerio"
            )
            gated = App(http, f"{service.url}/push", f"{service.url}/imessage", f"{service.url}/email")
            await _print_comparison(sandbox, direct, gated)
            if once:
                return
            stop = stop_signal()
            sandbox.sendblue.settings.status_webhooks = True
            flowing = asyncio.create_task(traffic.flow(sandbox, gated))
            _print_addresses(service, sandbox, file)
            await stop.wait()
            flowing.cancel()


async def _print_comparison(sandbox: Sandbox, direct: App, gated: App) -> None:
    table = Table(title="The same misbehaving app, twice", show_lines=True)
    table.add_column("What the app does")
    table.add_column("Straight to the provider", style="red")
    table.add_column("Through Sendgate", style="green")
    console = Console()
    with console.status("Sending to stand-in providers on this machine"):
        for title, scenario in comparison.SCENARIOS.items():
            table.add_row(title, await scenario(sandbox, direct, 0), await scenario(sandbox, gated, 1))
    console.print(table)


def _print_addresses(service: Service, sandbox: Sandbox, file: Path) -> None:
    body = (
        f'{{"app_id": "{APP_ID}", "include_aliases": {{"external_id": ["you"]}}, "contents": {{"en": "Hi"}}}}'
    )
    click.echo(
        f"\nConsole   {service.admin_url}/"
        f"\nMetrics   {service.admin_url}/metrics"
        f"\nProxy     {service.url}/push, /imessage and /email"
        f"\nSandbox   {sandbox.url}/_sandbox/"
        f"\nPolicies  {file}"
        "\n\nSample traffic is flowing. Send this three times, and watch Sendgate-Status:\n"
        f"\ncurl -i {service.url}/push/notifications -H 'Authorization: Key demo' -H 'Sendgate-Class: marketing' \\"
        f"\n  -d '{body}'"
        "\n\nCtrl-C stops the demo."
    )


def _usual_or_free(port: int) -> str:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        port = 0
    return f"127.0.0.1:{port}"

"""`sendgate init`: write a commented starting file."""

import shlex
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import click

from gateway.config import descriptions
from gateway.config.plans import shipped_plans
from gateway.config.problems import suggest
from gateway.config.schema import SCHEMA_FILE
from gateway.providers import PROVIDERS
from gateway.sandbox.standins import StandIns

SCHEMA_COPY = "sendgate.schema.json"
NO_PLAN = "none"
SANDBOX = "http://127.0.0.1:8090"

_TEMPLATE = """\
# yaml-language-server: $schema=./{schema}
# `sendgate check` explains this file. `sendgate serve` runs it, and reloads it when it is saved.
version: 1
# listen: 127.0.0.1:8080

upstreams:
  # Set your client's base URL to http://127.0.0.1:8080/{provider}. It keeps its own credentials.
  {provider}:
    provider: {provider}
    # A write to a route that the gateway does not know could send a message that no policy counts.
    # `allow` forwards it and reports it in the log, the metrics and the console. `deny` refuses it.
    unknown_routes: allow
{settings}
# Your own rules, across all upstreams. A client marks a send with the header `Sendgate-Class: marketing`.
policies:
  # marketing-cap:
  #   match: {{class: marketing}}
  #   quota: {{max: 3, window: 24h}}
  #   per: person
  #   on_limit: {{defer: 48h}}
"""

_TO_SANDBOX = """\
    # Sends go to `sendgate sandbox`, and reach nobody. Take this out to use the real provider.
    url: {url}
"""
_TO_PROVIDER = """\
    # Sends go to the real provider. To try things out with no account, run `sendgate sandbox` and add:
    # url: {url}
"""

_SETTINGS = {
    "onesignal": """\
    # The guard that keeps your app from being disabled is OFF until it knows your audience.
    # Give the number of subscribed subscriptions, or let the gateway ask OneSignal:
    # subscribers: auto
    # app_id: ${ONESIGNAL_APP_ID}
    # api_key: ${ONESIGNAL_API_KEY}
""",
    "sendblue": """\
    # Sendblue's limits depend on who replied. Point its webhooks at /_sendgate/webhooks/sendblue.
    # webhook:
    #   secret: ${SENDBLUE_WEBHOOK_SECRET}
    #   forward_to: https://app.example/inbound
    # Your lines. A send that names none gets the contact's own, or one with room.
    # pool: ["+15555550100", "+15555550101"]
    # On the free plan, the only contacts who can be messaged.
    # verified: ["+15555550123"]
    # If an answer is lost, look for the message at Sendblue, and send it again only if it is not there.
    # A message that takes longer than `verify_for` to appear in the list would be sent twice.
    # retry: {unknown: verify, verify_for: 2m}
""",
    "customerio": """\
    # This is the App API in the US. For the EU region, set `url` to https://api-eu.customer.io.
    # To learn of unsubscribes, point a reporting webhook at /_sendgate/webhooks/customerio.
    # webhook:
    #   secret: ${CUSTOMERIO_SIGNING_KEY}
""",
    "twilio": """\
    # If an answer is lost, look for the message at Twilio, and send it again only if it is not there.
    # A message that takes longer than `verify_for` to appear in the list would be sent twice.
    # retry: {unknown: verify, verify_for: 2m}
    # To learn of replies and opt-outs, point Twilio at the gateway. It signs the URL that it calls.
    # webhook:
    #   secret: ${TWILIO_AUTH_TOKEN}
    #   public_url: https://gateway.example/_sendgate/webhooks/twilio
    #   forward_to: https://app.example/inbound
""",
    "generic": """\
    # Replace these with your provider's base URL and routes. Any other write is an unknown route.
    url: https://api.example.com
    generic:
      routes:
        POST /messages:
          operation: send
          recipients: body.to  # JMESPath over {body, headers, query, path}
          # Only if the provider recognises a repeat by a key:
          # idempotency: {header: Idempotency-Key, lasts: 24h}
        GET /messages/{id}:
          operation: view
      # The shapes of the gateway's own answers. Copy the provider's, so that its clients can read them.
      success: {id: body.id, body: {id: "{id}"}}
      error: {body: {error: "{reason}"}}
      # To learn of replies and opt-outs, describe the webhooks, and point them at /_sendgate/webhooks/generic.
      # webhook:
      #   signature: {header: X-Signature}
      #   contact: body.contact
      #   opted_out_when: body.type == 'unsubscribed'
    # webhook:
    #   secret: ${WEBHOOK_SECRET}
""",
}


@click.command("init")
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False), default="sendgate.yaml")
@click.option("--provider", type=click.Choice(PROVIDERS, case_sensitive=False), help="Asked for if left out.")
@click.option("--plan", help=f"One of that provider's plans, or `{NO_PLAN}`. Asked for if left out.")
@click.option(
    "--sandbox/--live",
    default=None,
    help="Send to `sendgate sandbox`, or to the real provider. Asked for if left out; in a script, --live.",
)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def command(file: Path, provider: str | None, plan: str | None, sandbox: bool | None, force: bool) -> None:
    """Write a commented starting file, and beside it the schema that editors complete from."""
    if file.exists() and not force:
        raise click.ClickException(f"{file} already exists; name another file, or replace it with --force")
    provider = provider or _ask("Provider", PROVIDERS)
    plans = sorted(shipped_plans(provider), key=lambda name: name != "free")
    plan = (plan or _ask("Plan", [*plans, NO_PLAN])).lower()
    if plan not in (*plans, NO_PLAN):
        hint = suggest(plan, [*plans, NO_PLAN])
        raise click.BadParameter(f"{provider} has no plan `{plan}`; {hint}", param_hint="--plan")
    settings = _SETTINGS.get(provider) or _described_settings(provider)
    if provider in StandIns(time.time).standins:
        if sandbox is None and sys.stdin.isatty():
            sandbox = click.confirm(
                "Send to the sandbox for now, and not to the real provider?", default=True
            )
        settings = (_TO_SANDBOX if sandbox else _TO_PROVIDER).format(url=f"{SANDBOX}/{provider}") + settings
    elif sandbox:
        raise click.BadParameter(f"the sandbox has no stand-in for {provider}", param_hint="--sandbox")
    if plan != NO_PLAN:
        settings = f"    plan: {plan}  # the provider's own limits: {', '.join(plans)}\n{settings}"
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.with_name(SCHEMA_COPY).write_bytes(SCHEMA_FILE.read_bytes())
        file.write_text(_TEMPLATE.format(schema=SCHEMA_COPY, provider=provider, settings=settings), "utf-8")
    except OSError as error:
        raise click.ClickException(f"cannot write {error.filename or file}: {error.strerror}") from None
    click.echo(f"Wrote {file} ({provider}, plan {plan}) and {SCHEMA_COPY}.")
    click.echo(f"Next: sendgate check {shlex.quote(str(file))}")
    if sandbox:
        click.echo(f"Then: sendgate sandbox, and in another terminal sendgate serve {shlex.quote(str(file))}")
    else:
        click.echo("It sends to the real provider.")


def _described_settings(provider: str) -> str:
    webhook = descriptions.shipped(provider)["generic"].get("webhook")
    if webhook is None:
        return ""
    name = provider.upper()
    return (
        f"    # To learn of receipts and opt-outs, point its webhook at /_sendgate/webhooks/{provider}.\n"
        f"    # webhook:\n    #   secret: ${{{name}_WEBHOOK_SECRET}}\n"
        + f"    #   token: ${{{name}_VERIFY_TOKEN}}\n"
        * ("token" in webhook.get("handshake", ()))
    )


def _ask(question: str, choices: Sequence[str]) -> str:
    """The first choice, where there is nobody to ask."""
    if len(choices) == 1 or not sys.stdin.isatty():
        return choices[0]
    answer: str = click.prompt(question, default=choices[0], type=click.Choice(choices, case_sensitive=False))
    return answer

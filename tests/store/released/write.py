"""Adds a release's stores to those that `test_released.py` opens:

    git worktree add ../release <commit>
    python -m tests.store.released.write ../release

That commit's `sendgate serve` is given the traffic below, on each store, and killed with three attempts under way.
A folder named after the commit gets the policy file, a dump of each store, and what was asked and answered.
Such a folder is never edited or written again.
"""

import asyncio
import json
import subprocess
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import click

from gateway.sandbox import Sandbox
from tests.store.released import dumps
from tests.support.calls import APP, AUTH, push_request
from tests.support.processes import Serve
from tests.support.rig import policy_file, until
from tests.support.valkey import Valkey

HERE = Path(__file__).parent
SECRET = {"SENDGATE_SECRET_KEY": "the key to these test stores"}

LINKED, OPTED_OUT, CAME_BACK, SILENT, REPLIED, FIRST, SECOND, OTHER = (f"+1415555012{n}" for n in range(8))
LINE = "+15555550100"
BATCH = 501  # SQLite holds the counts of so many recipients in another form, for a moment


def labels(kind="", campaign="", key=""):
    headers = {"Sendgate-Class": kind, "Sendgate-Campaign": campaign, "Idempotency-Key": key}
    return {name: value for name, value in headers.items() if value}


def push(*users, text="Hello", upstream="push", fields=None, **labelled):
    _, path, headers, body = push_request(*users, text=text, headers=labels(**labelled), **fields or {})
    return {"path": f"/{upstream}{path}", "headers": headers, "data": body.decode()}


def sms(number, text="Hello", line="", **labelled):
    headers = {"sb-api-key-id": "id", "sb-api-secret-key": "secret", "Content-Type": "application/json"}
    body = json.dumps({"number": number, "content": text} | ({"from_number": line} if line else {}))
    return {"path": "/text/api/send-message", "headers": headers | labels(**labelled), "data": body}


class Traffic:
    """Sends requests, and keeps the named ones with their answers."""

    def __init__(self, gateway, sandbox):
        self.gateway, self.sandbox = gateway, sandbox
        self.exchanges, self.cut_off = {}, []

    async def send(self, request, status="sent", name=""):
        answer = await self.gateway.request("POST", **request)
        assert answer.status == status and answer.policy != "store", (request, answer)
        if name:
            self.exchanges[name] = {
                "request": request,
                "id": answer.id,
                "code": answer.code,
                "body": answer.body.decode(),
                "retry_at": answer.headers.get("Sendgate-Retry-At"),
            }
        return answer

    async def reply(self, number, content):
        webhook = self.sandbox.sendblue.receive(number, LINE, content)
        request = {
            "path": "/_sendgate/webhooks/text",
            "headers": dict(webhook.headers),
            "data": webhook.body.decode(),
        }
        assert (await self.gateway.request("POST", **request)).code == 200
        await asyncio.sleep(0.01)  # the latest word stands, so no two may share a moment

    async def hang(self, provider, call):
        """Start a call whose attempt the provider takes and never answers. Returns what the provider got."""
        before = len(provider.requests)
        provider.faults.script("hang_after")
        self.cut_off.append(asyncio.create_task(call))
        await until(lambda: len(provider.requests) > before)
        return provider.requests[-1].body.decode()

    async def counts(self):
        for n in range(20):
            await self.send(push(f"reader-{n}", kind="digest"))
            await asyncio.sleep(0.002)  # an entry each, which makes a long ledger
        await self.send(push("reader-20", kind="digest"), "rejected", "over a rolling quota")
        await self.send(push("a", kind="invoice", campaign="north"))
        await self.send(push("b", kind="invoice", campaign="north"), "rejected", "over a calendar quota")
        for _ in range(2):
            await self.send(push("a", kind="alert"))
        await self.send(push("a", kind="alert"), "rejected", "over a rate")
        for name, number in (("first contact", FIRST), ("second contact", SECOND)):
            await self.send(sms(number, kind="outreach"), name=name)
        await self.send(sms(OTHER, line=LINE, kind="outreach"), "rejected", "over a count of contacts")

    async def keys(self):
        await self.send(push("kim", text="Grüße", key="order-1"), name="keyed by header")
        own_key = {"idempotency_key": "0b0e5c5e-7d0a-4c4b-9a55-3f1d2c6b7a10"}
        await self.send(push("kim", fields=own_key), name="keyed by the provider's field")

    async def outbox(self):
        await self.send(push("ann", kind="marketing"))
        for n in (1, 2, 3):
            request = push("ann", text=f"Part {n}", kind="marketing", campaign="patient", key=f"part-{n}")
            await self.send(request, "deferred", f"deferred {n}")
        await self.send(push("bob", kind="marketing"))
        for name in ("undeliverable", "unwanted", "retried at the kill"):
            await self.send(
                push("bob", text=name, kind="marketing", campaign="fleeting"), "undeliverable", name
            )
        await self.send(push("cy", kind="marketing"))
        await self.send(push("cy", "di", text="Both", kind="marketing", campaign="patient"), name="trimmed")
        self.sandbox.sendblue.faults.script("drop_after")
        await self.send(sms(OTHER, "In doubt", key="doubt"), "unknown", "unknown")

    async def people(self):
        subscriptions = [{"type": "SMS", "token": LINKED}, {"type": "iOSPush", "token": "ab" * 32}]
        user = {"identity": {"external_id": "eve"}, "subscriptions": subscriptions}
        headers = AUTH | {"Sendgate-Consent": "ticked the box"}
        await self.send({"path": f"/push/apps/{APP}/users", "headers": headers, "data": json.dumps(user)})
        await self.send(push("eve", kind="marketing"))
        await self.send(sms(LINKED, kind="marketing"), "rejected", "over a person's cap")
        for number in (SILENT, REPLIED) * 2:
            await self.send(sms(number, kind="nudge"))
        await self.send(sms(SILENT, kind="nudge"), "rejected", "over a streak")
        for number, content in (
            (REPLIED, "Hi"),
            (OPTED_OUT, "STOP"),
            (CAME_BACK, "STOP"),
            (CAME_BACK, "START"),
        ):
            await self.reply(number, content)
        await self.send(sms(OPTED_OUT), "rejected", "opted out")

    async def pause(self):
        await self.send(push("flo", upstream="stopped", kind="marketing"))
        waiting = push(
            "flo", text="After the pause", upstream="stopped", kind="marketing", campaign="patient"
        )
        await self.send(waiting, "deferred", "behind the pause")
        assert (await self.gateway.admin("POST", "/api/upstreams/stopped/pause")).code == 200
        await self.send(push("gus", upstream="stopped"), "rejected", "paused")

    async def views(self):
        """What the admin API says of everything that has come to rest."""
        ids = [each["id"] for name, each in self.exchanges.items() if name != "retried at the kill"]
        paths = [f"/api/messages/{each}" for each in ids]
        paths += [
            f"/api/people/{each}" for each in ("eve", LINKED, OPTED_OUT, CAME_BACK, SILENT, REPLIED, SECOND)
        ]
        paths += ["/api/messages?person=ann", "/api/messages?status=deferred", "/api/messages?policy=digests"]
        return {path: (await self.gateway.admin("GET", path)).json for path in paths}

    async def attempts_under_way(self, crowd):
        onesignal, sendblue = self.sandbox.onesignal, self.sandbox.sendblue
        retried = self.exchanges["retried at the kill"]
        retry = self.gateway.admin(
            "POST", f"/api/messages/{retried['id']}/retry", json={"ignore_limits": True}
        )
        retried["forwarded"] = await self.hang(onesignal, retry)
        for name, provider, request in (
            ("text at the kill", sendblue, sms(OTHER, "Cut off", key="cut-off")),
            ("push at the kill", onesignal, push(*map(str, range(crowd)), kind="marketing", key="crowd")),
        ):
            forwarded = await self.hang(provider, self.gateway.request("POST", **request))
            self.exchanges[name] = {"request": request, "forwarded": forwarded}


async def fill(checkout, folder, url):
    """Returns what was asked and answered."""
    path = folder / "sendgate.yaml"
    store = SimpleNamespace(url=url, namespace="sendgate")
    path.write_text(policy_file((HERE / "sendgate.yaml").read_text(), store=store))
    async with Sandbox() as sandbox, aiohttp.ClientSession() as http:
        gateway = Serve(path, http, SECRET | {"SANDBOX": sandbox.url})
        traffic = Traffic(gateway, sandbox)
        try:
            with chdir(checkout):  # where `python -m gateway` looks first
                await gateway.start()
            for part in (traffic.counts, traffic.keys, traffic.outbox, traffic.people, traffic.pause):
                await part()
            await asyncio.sleep(2.5)  # for what the gateway writes between requests
            views = await traffic.views()
            await traffic.attempts_under_way(BATCH if url.startswith("sqlite:") else 2)
        finally:
            await gateway.kill()
            await asyncio.gather(*traffic.cut_off, return_exceptions=True)
    return {"killed_at": time.time_ns() // 1_000_000, "exchanges": traffic.exchanges, "views": views}


@click.command(help=__doc__)
@click.argument("checkout", type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path))
def main(checkout):
    def git(*words):
        return subprocess.run(
            ["git", "-C", checkout, *words], check=True, capture_output=True, text=True
        ).stdout

    if git("status", "--porcelain", "gateway") or not (checkout / "gateway").is_dir():
        raise click.ClickException(f"{checkout} is not a clean checkout of Sendgate")
    target = HERE / git("rev-parse", "--short=7", "HEAD").strip()
    if target.exists():
        raise click.ClickException(f"{target} has been written already")

    files = {"sendgate.yaml": (HERE / "sendgate.yaml").read_text()}
    with tempfile.TemporaryDirectory() as name, Valkey(Path(name) / "valkey") as valkey:
        folder = Path(name)
        files["sqlite.json"] = _text(asyncio.run(fill(checkout, folder, f"sqlite:{folder / 'sendgate.db'}")))
        files["sqlite.sql"] = dumps.dump_sqlite(folder / "sendgate.db")
        files["valkey.json"] = _text(asyncio.run(fill(checkout, folder, valkey.url)))
        files["valkey.jsonl"] = dumps.dump_valkey(valkey, "sendgate")
    target.mkdir()
    for name, text in files.items():
        (target / name).write_text(text)
    click.echo(f"Wrote {target}")


def _text(story):
    """JSON, with a line for each exchange and view."""
    parts = [f'"killed_at": {story["killed_at"]}']
    for part in ("exchanges", "views"):
        lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in story[part].items())
        parts.append(f'"{part}": {{\n{lines}\n}}')
    return "{" + ",\n".join(parts) + "}\n"


if __name__ == "__main__":
    main()

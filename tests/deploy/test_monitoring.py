import asyncio
import json
import re
import sys
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import aiohttp
import pytest
import yaml

from gateway.admin.metrics import Metrics
from tests.support.rig import until
from tests.support.valkey import free_port


@pytest.fixture
def promtool(installed):
    return installed("promtool", "Debian's prometheus package")


@pytest.fixture
def alerts(deploy):
    (group,) = yaml.safe_load((deploy / "prometheus/alerts.yaml").read_text())["groups"]
    return {rule["alert"]: rule for rule in group["rules"]}


def exported():
    families = Metrics().registry.collect()
    return {f"{f.name}_total" if f.type == "counter" else f.name for f in families if "sendgate" in f.name}


@asynccontextmanager
async def running(*command, **options):
    process = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()


async def test_the_metrics_pass_promtools_lint(rig, promtool, check):
    await rig.start("""
        upstreams:
          push: {provider: onesignal, url: "${SANDBOX}/onesignal"}
        policies:
          one: {quota: {max: 1, window: 1h, count: requests}, on_limit: {defer: 2h}}
        """)
    assert [(await rig.push("ann")).status for _ in range(2)] == ["sent", "deferred"]
    page = (await rig.admin("GET", "/metrics")).body.decode()
    assert 'sendgate_outbox_messages{status="deferred"} 1.0' in page
    check(promtool, "check", "metrics", input=page)


def test_each_alert_fires_when_it_should_and_only_then(deploy, alerts, promtool, check):
    check(promtool, "check", "config", deploy / "prometheus/prometheus.yml")
    check(promtool, "test", "rules", tests := deploy / "prometheus/alerts.test.yaml")
    assert set(re.findall(r"alertname: (\w+)", tests.read_text())) == alerts.keys()


def test_each_alert_has_a_runbook_entry_and_reads_real_metrics(deploy, alerts):
    runbook = (deploy.parent / "docs/runbook.md").read_text()
    for name, rule in alerts.items():
        assert f"\n## {name}\n" in runbook
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}"
        assert set(re.findall(r"sendgate_\w+", rule["expr"])) <= exported()


def test_the_manual_lists_exactly_the_metrics_there_are(deploy):
    manual = (deploy.parent / "docs/metrics.md").read_text()
    assert set(re.findall(r"^\| `(sendgate_\w+)`", manual, re.MULTILINE)) == exported()


async def test_every_dashboard_query_finds_data_in_a_prometheus_that_scrapes_the_demo(
    deploy, installed, tmp_path
):
    prometheus, address = installed("prometheus", "Debian's prometheus package"), f"127.0.0.1:{free_port()}"
    panels = json.loads((deploy / "grafana/sendgate.json").read_text())["panels"]
    waiting = {
        target["expr"].replace("$job", "sendgate").replace("$__rate_interval", "1m")
        for panel in panels
        for target in panel["targets"]
    }
    assert len(waiting) >= len(panels) > 0

    async def all_have_data():
        await asyncio.sleep(0.5)
        for query in list(waiting):
            with suppress(aiohttp.ClientError):  # it is still starting
                async with http.get(f"http://{address}/api/v1/query", params={"query": query}) as response:
                    answer = await response.json()
                assert answer["status"] == "success", (query, answer)
                if any(series["value"][1] != "NaN" for series in answer["data"]["result"]):
                    waiting.remove(query)
        return not waiting

    command = (sys.executable, "-m", "gateway", "demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
    async with running(*command, stdout=asyncio.subprocess.PIPE, cwd=tmp_path) as demo:
        target = {"targets": [await asyncio.wait_for(metrics_address(demo), 60)]}
        job = {"job_name": "sendgate", "scrape_interval": "1s", "static_configs": [target]}
        (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        options = (
            f"--config.file={tmp_path / 'prometheus.yml'}",
            f"--storage.tsdb.path={tmp_path / 'series'}",
            f"--web.listen-address={address}",
        )
        async with running(prometheus, *options), aiohttp.ClientSession() as http:
            with suppress(TimeoutError):
                await until(all_have_data, timeout=90)
    assert not waiting


async def metrics_address(demo):
    async for line in demo.stdout:
        if found := re.match(r"\s*Metrics\b.*?(http://\S+)", line.decode()):
            return urlsplit(found[1]).netloc
    pytest.fail("the demo ended without printing its metrics URL")

"""As much as can be known of the manifests without Docker, a cluster or a running systemd."""

import os
import re
import sys
from pathlib import Path

import pytest
import yaml

from gateway.clock import SECOND
from gateway.config import load

DEV = "the dev extra"


@pytest.fixture
def compose(deploy):
    return yaml.safe_load((deploy / "compose/compose.yaml").read_text())


@pytest.fixture
def manifests(deploy):
    names = yaml.safe_load((deploy / "kubernetes/kustomization.yaml").read_text())["resources"]
    return [deploy / "kubernetes" / name for name in names]


@pytest.fixture
def resources(manifests):
    documents = (document for path in manifests for document in yaml.safe_load_all(path.read_text()))
    return {(document["kind"], document["metadata"]["name"]): document for document in documents}


@pytest.fixture
def checked(check, tmp_path):
    """Puts a policy file through `sendgate check --strict` with these variables set, and loads it."""

    def checked(text, variables=()):
        (path := tmp_path / "sendgate.yaml").write_text(text)
        environ = dict.fromkeys(variables, "0123456789abcdef0123456789abcdef")
        check(sys.executable, "-m", "gateway", "check", "--strict", path, env=os.environ | environ)
        return load(path, environ)

    return checked


def test_the_compose_file_fits_its_schema_and_mounts_what_exists(deploy, compose, installed, check):
    validator = installed("check-jsonschema", DEV)
    check(validator, "--builtin-schema", "vendor.compose-spec", deploy / "compose/compose.yaml")
    for service in compose["services"].values():
        for source, *_ in (volume.split(":") for volume in service.get("volumes", ())):
            assert source in compose["volumes"] or (deploy / "compose" / source).exists()


def test_composes_gateways_are_set_up_as_their_policy_file_and_prometheus_expect(deploy, compose, checked):
    gateway = compose["services"]["gateway-1"]
    config = checked((deploy / "compose/policy/sendgate.yaml").read_text(), gateway["environment"])
    assert int(gateway["stop_grace_period"].removesuffix("s")) * SECOND > config.drain
    (job,) = yaml.safe_load((deploy / "prometheus/prometheus.yml").read_text())["scrape_configs"]
    gateways = [name for name in compose["services"] if name.startswith("gateway")]
    assert job["static_configs"] == [{"targets": [f"{name}:{config.admin.listen.port}" for name in gateways]}]


def test_the_kubernetes_manifests_fit_their_schemas(manifests, resources, installed, check):
    report = check(installed("kubernetes-validate", DEV), "--strict", *manifests)
    assert report.count("INFO") == len(resources), report


def test_the_pods_are_set_up_as_their_policy_file_and_the_manual_expect(deploy, resources, checked):
    secrets = re.findall(r"--from-literal=(\w+)=", (deploy.parent / "docs/deploy.md").read_text())
    config = checked(resources["ConfigMap", "sendgate-policies"]["data"]["sendgate.yaml"], secrets)
    pod = resources["Deployment", "sendgate"]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert ports == {"proxy": config.listen.port, "admin": config.admin.listen.port}
    pre_stop = int(container["lifecycle"]["preStop"]["exec"]["command"][-1])
    assert (pod["terminationGracePeriodSeconds"] - pre_stop) * SECOND > config.drain


async def test_the_ingress_exposes_the_webhooks_and_nothing_else(resources, rig):
    (rule,) = resources["Ingress", "sendgate-webhooks"]["spec"]["rules"]
    (route,) = rule["http"]["paths"]
    await rig.start("""
        upstreams:
          imessage: {provider: sendblue, url: "${SANDBOX}/sendblue", prefix: /, webhook: {secret: sandbox-secret}}
        """)
    rig.sandbox.sendblue.settings.webhook_url = f"{rig.url}{route['path']}/imessage"
    assert (await rig.sandbox.post(rig.sandbox.sendblue.receive("+14155550123"))).status == 200
    for rest in ("", "/", "/imessage/api/send-message"):
        assert (await rig.request("POST", route["path"] + rest, json={})).code in (400, 401, 404)
    assert not rig.sandbox.sendblue.requests


def test_the_systemd_unit_is_valid_and_confined(deploy, installed, check, checked, tmp_path):
    analyze, text = installed("systemd-analyze", "systemd"), (deploy / "systemd/sendgate.service").read_text()
    unit = tmp_path / "sendgate.service"
    unit.write_text(text.replace("/opt/sendgate/bin", str(Path(sys.executable).parent)))
    assert "sendgate.service" not in check(analyze, "verify", unit)  # an unknown key is only a warning
    check(analyze, "security", "--offline=true", "--threshold=20", unit)
    config = checked((deploy / "systemd/sendgate.yaml").read_text())
    assert int(re.search(r"TimeoutStopSec=(\d+)", text)[1]) * SECOND > config.drain

import pytest

from gateway.config import parse
from gateway.config.plans import shipped_plans
from gateway.providers import adapter_for
from tests.providers.samples import SAMPLES

PLANS = [(sample.provider, plan) for sample in SAMPLES for plan in shipped_plans(sample.provider)]


@pytest.mark.parametrize(("provider", "plan"), PLANS)
def test_a_plan_loads_describes_itself_and_waits_less_than_the_sdk(provider, plan, tmp_path):
    config = parse(
        f"version: 1\nupstreams:\n  u: {{provider: {provider}, plan: {plan}}}", tmp_path / "s.yaml"
    )
    timeout = adapter_for(provider).sdk_timeout
    assert config.all_policies()
    for policy in config.all_policies():
        assert policy.description
        assert timeout is None or policy.on_limit.within < timeout

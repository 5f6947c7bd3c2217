import os

from hypothesis import HealthCheck, settings

pytest_plugins = [
    "tests.support.stores",
    "tests.support.rig",
    "tests.support.processes",
    "tests.support.described",
]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Neither the developer's key nor their proxy has any business in a test.
for name in list(os.environ):
    if name.startswith("SENDGATE_") or name.lower() in ("http_proxy", "https_proxy", "all_proxy"):
        del os.environ[name]

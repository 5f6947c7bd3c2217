import textwrap

import pytest

from gateway.config import ConfigError, load


@pytest.fixture
def configure(tmp_path):
    """Loads a file whose line 3 is the upstream `push`. `upstream` follows from line 5, and then `rest`."""

    def configure(rest="", *, upstream="", provider="onesignal", environ=None, offline=False):
        own = textwrap.indent(textwrap.dedent(upstream).strip(), "    ")
        parts = (
            f"version: 1\nupstreams:\n  push:\n    provider: {provider}",
            own,
            textwrap.dedent(rest).strip(),
        )
        path = tmp_path / "sendgate.yaml"
        path.write_text("\n".join(filter(None, parts)) + "\n", "utf-8")
        return load(path, environ or {}, offline=offline)

    return configure


@pytest.fixture
def problems(configure):
    def problems(*args, **options):
        with pytest.raises(ConfigError) as refusal:
            configure(*args, **options)
        return refusal.value.problems

    return problems


@pytest.fixture
def policy(configure):
    return lambda text, **options: configure(f"policies:\n  cap: {text}", **options).policies[0]

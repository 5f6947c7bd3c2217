"""A policy file and the steps of one test, run by `sendgate test`."""

from click.testing import CliRunner

from gateway.cli.test import command


def passes(folder, policies, *steps, start="2026-01-05T17:00:00Z"):
    (folder / "s.yaml").write_text(policies)
    (folder / "s.test.yaml").write_text(f"tests: [{{name: it, start: {start}, steps: [{', '.join(steps)}]}}]")
    result = CliRunner().invoke(command, [str(folder / "s.test.yaml")], catch_exceptions=False)
    assert result.exit_code == 0, result.output

import pytest
from click.testing import CliRunner

from gateway.cli import main

FILE = "version: 1\nupstreams:\n  push:\n    provider: onesignal\n    plan: free\n"


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def check(text, *options):
        (tmp_path / "sendgate.yaml").write_text(text)
        return CliRunner().invoke(main, ["check", *options], env={"KEY": "hunter2", "ABSENT": None})

    return check


def test_a_valid_file_shows_its_effective_policies_and_no_secret(check):
    result = check(
        FILE + "    subscribers: 10\n    app_id: app\n    api_key: ${KEY}\n"
        "    policies: {requests: {rate: {max: 100}}}"
    )
    assert (result.exit_code, result.stderr) == (0, "")
    assert "http://127.0.0.1:8080/push -> https://api.onesignal.com" in result.stdout
    assert "push/requests\n    At most 100 attempts per account in any second." in result.stdout
    assert "hunter2" not in result.stdout


def test_every_error_is_listed_with_its_place(check, tmp_path):
    result = check(FILE + "    timout: 5s\n    connections: many\n", "sendgate.yaml")
    assert (result.exit_code, result.stdout) == (1, "")
    place = f"error: {tmp_path}/sendgate.yaml"
    assert result.stderr.splitlines() == [
        f"{place}:6: upstreams.push.timout: unknown key; did you mean `timeout`?",
        f"{place}:7: upstreams.push.connections: `many` is not a whole number; write one like 6000",
        "sendgate.yaml has 2 errors.",
    ]


def test_a_warning_fails_only_a_strict_check(check):
    result = check(FILE)
    assert result.exit_code == 0
    assert "THE VOLUME GUARD IS OFF" in result.stderr
    assert check(FILE, "--strict").exit_code == 1


def test_an_offline_check_does_without_secrets(check):
    text = FILE + "    api_key: ${ABSENT}\n"
    assert (check(text).exit_code, check(text, "--offline").exit_code) == (1, 0)


@pytest.mark.parametrize("name", ["absent.yaml", "."])
def test_a_path_that_is_no_file_exits_1(check, name):
    result = check(FILE, name)
    assert result.exit_code == 1
    assert "cannot be read" in result.stderr


def test_the_reserve_is_shown_with_the_limit_that_it_lowers(check):
    shown = " ".join(check(FILE + "    subscribers: 1000\n    reserve: 2000").stdout.split())
    assert "in any 15 minutes. Less a reserve of 2,000." in shown
    assert shown.count("Less a reserve") == 1


def test_a_rate_that_covers_twilios_sms_says_that_it_counts_segments(tmp_path):
    (file := tmp_path / "sendgate.yaml").write_text(
        "version: 1\nupstreams:\n  sms: {provider: twilio}\n  push: {provider: onesignal, plan: free}\npolicies:\n"
        "  all: {rate: {max: 5, window: 1s}}\n  pushes: {match: {upstream: push}, rate: {max: 5, window: 1s}}\n"
    )
    unwrapped = CliRunner().invoke(main, ["check", str(file)]).stdout.replace("\n    ", " ")
    before, _, after = unwrapped.partition("for each of its segments")
    assert ("\n  all " in before, "\n  pushes " in after, "segments" in after) == (True, True, False)

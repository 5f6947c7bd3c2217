"""The providers' own limits, shipped as `policies/<provider>/<plan>.yaml`."""

from pathlib import Path

TEST_SUFFIX = ".test.yaml"
DESCRIPTION = "api.yaml"  # beside the plans, of a provider that has no adapter


def plans_folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / "policies" if (package / "policies").is_dir() else package.parent / "policies"


def shipped_plans(provider: str) -> dict[str, Path]:
    """By name, in alphabetical order."""
    files = sorted((plans_folder() / provider).glob("*.yaml"))
    return {
        file.stem: file for file in files if not file.name.endswith(TEST_SUFFIX) and file.name != DESCRIPTION
    }

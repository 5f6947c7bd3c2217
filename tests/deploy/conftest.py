import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def deploy(request):
    return request.config.rootpath / "deploy"


@pytest.fixture
def installed():
    """A tool's path. Without the tool a test is skipped, except in CI, where that would hide it."""

    def find(name, package):
        if path := shutil.which(
            name, path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
        ):
            return path
        return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is missing; install {package}")

    return find


@pytest.fixture
def check():
    """Runs a command that must succeed, and gives its output."""

    def run(*command, **options):
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
        assert done.returncode == 0, done.stdout
        return done.stdout

    return run

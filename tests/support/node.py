"""Running the Node clients, held to loopback."""

import os
import shutil
from pathlib import Path

import pytest

NODE = Path(__file__).parents[1] / "sdks/node"


def node():
    program = shutil.which("node")
    if not program or not (NODE / "node_modules").is_dir():
        reason = "needs Node 20 or later, and `npm install --prefix tests/sdks/node`"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return [program, "--import", "./loopback.js", "--input-type=module", "--eval"]

"""The tutorial, pasted into a shell in one go."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs/getting-started.md"


def on_free_ports(script):
    with ExitStack() as held:
        ports = {
            port: str(held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1])
            for port in ("8080", "8090", "9090")
        }
    return re.sub("|".join(ports), lambda port: ports[port[0]], script)


def pasted(page, tmp_path):
    """What a page's shell blocks print. They must succeed, and stop what they start."""
    script = on_free_ports("".join(re.findall(r"(?ms)^```sh\n(.*?)^```", page)))
    assert "#" not in script  # which an interactive zsh does not take for a comment
    (command := tmp_path / "sendgate").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m gateway "$@"\n')
    command.chmod(0o755)
    environ = {k: v for k, v in os.environ.items() if not re.search(r"(?i)^sendgate_|_proxy$", k)}
    environ |= {"PATH": f"{tmp_path}:{environ['PATH']}", "TMPDIR": str(tmp_path)}
    # On standard input, where a command that read it would swallow the rest.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(["bash", "-e"], env=environ, text=True, start_new_session=True, **pipes) as shell:
        try:
            output, _ = shell.communicate(script, timeout=120)
            assert shell.returncode == 0, output
            with pytest.raises(ProcessLookupError):
                os.killpg(shell.pid, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    return output


def test_the_sandboxs_example_lists_its_delivery(tmp_path):
    page = PAGE.with_name("sandbox.md").read_text()
    output = pasted(page.replace("sendgate sandbox ", "sendgate sandbox --listen 127.0.0.1:8090 "), tmp_path)
    assert "ann" in output


def test_it_does_what_it_says_and_stops_what_it_starts(tmp_path):
    output = pasted(page := PAGE.read_text(), tmp_path)
    promised = re.findall(r"(?m)^\| `(\w+)` \|", page)
    assert (
        re.findall(r"Sendgate-Status: (\w+)", output) == promised == ["sent", "replayed", "sent", "deferred"]
    )
    assert re.search(r"marketing-cap +2 of 2", output)
    assert "1 passed" in output

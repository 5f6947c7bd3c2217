"""The commands. This is the only package that wires the other parts together."""

import gc
from importlib import import_module

import click

# Each command lives in the module of its name and is imported on use, which keeps start-up short.
COMMANDS = (
    "serve",
    "demo",
    "sandbox",
    "init",
    "check",
    "test",
    "replay",
    "import",
    "status",
    "pause",
    "resume",
    "messages",
    "opt-outs",
    "migrate",
    "upgrade",
)


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = "import_" if cmd_name == "import" else cmd_name.replace("-", "_")
        gc.disable()  # importing makes no garbage, and looking for it takes a quarter of the time
        try:
            command: click.Command = import_module(f"gateway.cli.{module}").command
        finally:
            gc.freeze()
            gc.enable()
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sendgate", prog_name="sendgate")
def main() -> None:
    """A reverse proxy that keeps messaging providers' limits and your own.

    It repeats a send only if the first certainly failed, the provider would drop the duplicate, or you allow it.
    """

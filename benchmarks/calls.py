"""The function calls that a send costs the gateway: a count that a busy machine hardly moves.

A real `sendgate serve` runs under cProfile, with the throughput benchmark's policies and load. Each resumption of a
coroutine counts as a call. A call of a C function is put down to the package that made it.
"""

import pstats
import signal
import time
from collections import Counter
from pathlib import Path

import click

from benchmarks.harness import Bench, Server

# `python -m gateway` from the checkout in SOURCE. It profiles between two signals, and answers each with a file.
PROFILED = """
import cProfile, os, runpy, signal, sys

def start(*_):
    open(path + ".started", "w").close()
    profile.enable()

def stop(*_):
    profile.dump_stats(path + ".draft")
    os.rename(path + ".draft", path)

profile, path = cProfile.Profile(), os.environ["PROFILE"]
signal.signal(signal.SIGUSR1, start)
signal.signal(signal.SIGUSR2, stop)
sys.path.insert(0, os.environ["SOURCE"])
runpy.run_module("gateway", run_name="__main__")
"""
IN_C = "~"  # cProfile's name for the file of a C function


class ProfilingBench(Bench):
    def start(
        self, command: list[str], port: int, cores: set[int], environ: dict[str, str] | None = None
    ) -> Server:
        if command[1:3] == ["-m", "gateway"]:
            command = [command[0], "-c", PROFILED, *command[3:]]
        return super().start(command, port, cores, environ)

    def profile(self, store: str, source: Path, at_least: int) -> tuple[dict, int]:
        """cProfile's statistics, and the number of sends that they cover."""
        path = self.folder / f"{store}.profile"
        url = self.valkey() if store == "valkey" else ""
        gateway = self.gateway(store=url, PROFILE=str(path), SOURCE=str(source))
        self.load(gateway, 1)  # opens the connections and fills the caches
        tell(gateway, signal.SIGUSR1, Path(f"{path}.started"))
        before = self.received()
        while (sends := self.received() - before) < at_least:
            if refused := self.load(gateway, 2).refused:
                raise SystemExit(f"{refused} sends were refused")
        tell(gateway, signal.SIGUSR2, path)
        return pstats.Stats(str(path)).stats, sends


def tell(gateway: Server, number: int, answer: Path) -> None:
    gateway.process.send_signal(number)
    while not answer.exists():
        if gateway.process.poll() is not None:
            raise SystemExit("the gateway has stopped")
        time.sleep(0.01)


def module_of(file: str, source: Path) -> str:
    """As it would be imported, or nearly: `gateway.store.base`, `aiohttp.streams`, `asyncio.locks`."""
    path = Path(file)
    roots = [
        parent for parent in path.parents if parent == source or parent.name.startswith(("site-", "python3"))
    ]
    return ".".join(path.relative_to(roots[0]).with_suffix("").parts) if roots else file


def package_of(module: str) -> str:
    top, *rest = module.split(".")
    if top == "gateway":
        return f"{top}.{rest[0]}"
    return top if rest and top.isidentifier() else "other"


def report(stats: dict, sends: int, source: Path, top: int) -> None:
    in_python, in_c, by_function = Counter(), Counter(), Counter()
    for (file, _, name), (_, calls, _, _, callers) in stats.items():
        if file == IN_C:
            by_function[name] += calls
            for (callers_file, _, _), (made, *_) in callers.items():
                in_c[package_of(module_of(callers_file, source))] += made
        else:
            module = module_of(file, source)
            by_function[f"{module}:{name}"] += calls
            in_python[package_of(module)] += calls

    def row(name: str, python: int, c: int) -> None:
        print(f"  {name:28}{python / sends:9.1f}{c / sends:9.1f}{(python + c) / sends:9.1f}")

    print(f"  {'':28}{'Python':>9}{'C':>9}{'both':>9}")
    for package, calls in (in_python + in_c).most_common():
        if calls >= sends / 2:
            row(package, in_python[package], in_c[package])
    row("all", in_python.total(), in_c.total())
    for function, calls in by_function.most_common(top):
        print(f"{calls / sends:9.1f}  {function}")


@click.command()
@click.option(
    "--store", "stores", type=click.Choice(["sqlite", "valkey"]), multiple=True, default=["sqlite", "valkey"]
)
@click.option("--sends", default=2000, show_default=True, help="At least this many are counted.")
@click.option("--top", default=0, help="Also list this many of the most called functions.")
@click.option(
    "--source",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    default=Path(__file__).parent.parent,
    help="The checkout to measure, if not this one.",
)
def main(stores: tuple[str, ...], sends: int, top: int, source: Path) -> None:
    with ProfilingBench() as bench:
        for store in stores:
            stats, counted = bench.profile(store, source, sends)
            print(f"Calls for each of {counted:,} sends on {store}:")
            report(stats, counted, source, top)


if __name__ == "__main__":
    main()

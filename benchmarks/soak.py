"""About a thousand sends a second, with short retention: memory and the database file should level off."""

import click

from benchmarks.harness import POLICIES, Bench


@click.command()
@click.option("--minutes", default=20, show_default=True)
def main(minutes: int) -> None:
    policies = POLICIES.replace("window: 24h", "window: 1m") + "    outbox: {retention: 1m}\n"
    with Bench() as bench:
        server = bench.gateway(policies)
        print("minute   req/s   refused   memory MB   files MB")
        for minute in range(1, minutes + 1):
            load = bench.load(server, 60, connections=256, pause=240)
            files = sum(path.stat().st_size for path in bench.folder.glob("*.db*")) / 2**20
            print(
                f"{minute:6}{load.per_second:8,.0f}{load.refused:10}{server.megabytes():12.0f}{files:11.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

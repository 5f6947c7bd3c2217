"""`sendgate replay` on generated traffic: lines a second, and peak memory.

python -m benchmarks.replay [--lines 1000000]
"""

import json
import os
import random
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from gateway.clock import rfc3339

START = 1_767_600_000_000
POLICIES = """
version: 1
upstreams:
  push: {provider: onesignal, plan: paid, subscribers: 1000000}
  imessage: {provider: sendblue}
policies:
  cap:
    match: {class: marketing}
    quota: {max: 2, window: 24h}
    per: person
    on_limit: {defer: 24h}
"""


def write_traffic(path: Path, lines: int) -> None:
    """Ten lines a second, five for each person: 80% pushes, 15% texts and 5% replies. Half is marketing."""
    rng = random.Random(0)
    with path.open("w") as file:
        for number in range(lines):
            person, kind = rng.randrange(max(1, lines // 5)), rng.random()
            phone, headers = (
                f"+1212{2_000_000 + person}",
                {"Sendgate-Class": rng.choice(["marketing", "receipt"])},
            )
            if kind < 0.8:
                body = {"app_id": "app", "include_aliases": {"external_id": [f"user-{person}"]}}
                body |= {"target_channel": "push", "contents": {"en": f"Message {number}"}}
                line = {"upstream": "push", "path": "/notifications", "headers": headers, "body": body}
            elif kind < 0.95:
                body = {"number": phone, "from_number": "+12125550000", "content": f"Message {number}"}
                line = {"upstream": "imessage", "path": "/api/send-message", "headers": headers, "body": body}
            else:
                event = {"from_number": phone, "to_number": "+12125550000", "is_outbound": False}
                line = {"upstream": "imessage", "webhook": event}
            print(json.dumps({"at": rfc3339(START + 100 * number), **line}), file=file)


@click.command()
@click.option("--lines", default=1_000_000, show_default=True)
def main(lines: int) -> None:
    with TemporaryDirectory() as name:
        policies, traffic = Path(name, "sendgate.yaml"), Path(name, "traffic.jsonl")
        policies.write_text(POLICIES)
        write_traffic(traffic, lines)
        started = time.perf_counter()
        command = [sys.executable, "-m", "gateway", "replay", policies, traffic, "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            fates = Counter((fate["status"], fate["policy"]) for fate in map(json.loads, process.stdout))
            _, status, used = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - started
    if status or fates.total() != lines:
        raise click.ClickException(f"the replay failed, after {fates.total():,} lines")
    cpu, peak = used.ru_utime + used.ru_stime, used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"{lines:,} lines in {elapsed:.1f} s ({cpu:.1f} s of CPU): {lines / elapsed:,.0f} a second")
    print(f"peak memory {peak:.0f} MiB")
    for (status, policy), count in fates.most_common():
        print(f"{count:>10,} {status} {policy or ''}")


if __name__ == "__main__":
    main()

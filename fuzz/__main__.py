"""python -m fuzz TARGET [libFuzzer's flags, or a file to replay]"""

import importlib
import sys
import tempfile
from pathlib import Path

import atheris

TARGETS = ("sends", "webhooks", "answers", "encodings", "times", "addresses", "imports", "policy_file")
DEFAULTS = ("-max_total_time=40", "-timeout=10", "-max_len=4096", "-len_control=0", "-print_final_stats=1")


def main(name: str, *flags: str) -> None:
    with atheris.instrument_imports(include=["gateway"]):
        target = importlib.import_module(f"fuzz.{name}")
    if any(Path(flag).is_file() for flag in flags):
        arguments = [*flags]
    else:
        folder = Path(tempfile.gettempdir(), "sendgate-fuzz", name)
        (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
        for number, seed in enumerate(target.seeds()):
            (corpus / f"seed-{number}").write_bytes(seed)
        words = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.WORDS)
        (folder / "words").write_text("".join(f'"{word}"\n' for word in words))
        arguments = [*DEFAULTS, f"-dict={folder}/words", f"-artifact_prefix={folder}/", *flags, str(corpus)]
    options = {"custom_mutator": target.mutate} if hasattr(target, "mutate") else {}
    atheris.Setup([sys.argv[0], *arguments], target.check, **options)
    atheris.Fuzz()


if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
    sys.exit(f"usage: {__doc__}\ntargets: {', '.join(TARGETS)}")
main(*sys.argv[1:])

"""A wall clock that can be stepped, for the processes that are given its `environ`. The machine's is never touched."""

import shutil
import struct
import subprocess
import sys
from pathlib import Path

IS_POSSIBLE = sys.platform == "linux" and bool(shutil.which("cc"))


class SteppedClock:
    def __init__(self, folder):
        library, self._file, self._seconds = folder / "stepped_clock.so", folder / "clock-step", 0
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_suffix(".c")], check=True
        )
        self._file.write_bytes(struct.pack("q", 0))
        self.environ = {"LD_PRELOAD": str(library), "CLOCK_STEP_FILE": str(self._file)}

    def step(self, seconds):
        self._seconds += seconds
        with self._file.open("r+b") as file:
            file.write(struct.pack("q", self._seconds))

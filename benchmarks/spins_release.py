"""The simulator beside that of the first release, in the CPU time of one thread.

    git worktree add ../first-release 50db493
    python benchmarks/spins_release.py ../first-release [dry-run] [decay] [t1] [dtwa]

Each row is a whole process. It is run once before, at a small size, so that kernels are compiled.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import report

HERE = Path(__file__).parents[1]
MEASURED = """
import json, sys, time, psutil
from nvpulse.cli import main

def command(words):
    sys.argv = ["nvpulse", *words.split()]
    try:
        main()
    except SystemExit as end:
        assert end.code in (None, 0, 1), end.code

{work}
memory = psutil.Process().memory_info()
if sys.platform == "linux":
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
else:
    peak = getattr(memory, "peak_wset", memory.rss)
print()
print(json.dumps([time.process_time(), peak]))
"""
DTWA = "simulate droid-r2d2 --spins 64 --engine dtwa"
ROWS = {
    "dry-run": ("dry-run droid-r2d2", "--draws 8", {"at_least": 1 / 3}),
    "decay": ("run decay droid-r2d2 --sample realistic-nv", "--draws 1", {"at_least": 5}),
    "t1": ("run t1 --sample realistic-nv", "--draws 1", {"at_least": 5}),
    "dtwa": (f"{DTWA} --cycles 0:96:13 --draws 12", "--draws 1 --cycles 1", {"at_least": 3}),
}


def measure(checkout: Path, words: str) -> tuple[float, float]:
    """The CPU seconds and the peak bytes of one command."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NVPULSE_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(
            [sys.executable, "-c", MEASURED.format(work=f"command({words!r})")],
            cwd=folder,
            env={**os.environ, **threads, "PYTHONPATH": str(checkout.resolve())},
            stderr=subprocess.DEVNULL,
        )
    seconds, peak = json.loads(printed.splitlines()[-1])
    return seconds, peak


def compare(name: str, released: Path) -> None:
    words, small, target = ROWS[name]
    for checkout in (released, HERE):
        measure(checkout, f"{words} {small}")
    (before, _), (now, peak) = (measure(checkout, words) for checkout in (released, HERE))
    detail = f"{now:.3g} s, {before:.3g} s; {peak / 1e9:.2f} GB"
    report(f"{name}: times as fast as the first release", before / now, **target, detail=detail)


if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(ROWS):
        sys.exit(__doc__)
    for row in sys.argv[2:] or ROWS:
        compare(row, Path(sys.argv[1]))

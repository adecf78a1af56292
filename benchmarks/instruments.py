"""Long gaps in long loops on the AWG70002A, and an emulated sweep on the HDAWG.

python benchmarks/instruments.py

Each command runs in a process of its own, as an operator would run it. It does not run on Windows.
"""

import os
import subprocess
import sys
import tempfile

from harness import report

SWEEP = "sweep droid-r2d2 --lambda=-0.5:1:7 --bench"
LONG_GAPS = ("xy8 --tau 1ms --cycles 100000", "xy8 --tau 2ms --cycles 1000")


def cost(command: str) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of `nvpulse COMMAND`."""
    code = "import sys; from nvpulse.cli import main; sys.exit(main())"
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen(
            [sys.executable, "-c", code, *command.split()],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"nvpulse {command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def main() -> None:
    for sequence in LONG_GAPS:
        for command in (f"compile {sequence} -o shot.seqx", f"dry-run {sequence}"):
            report(f"MB of {command}", cost(f"{command} --bench awg70002a")[1], at_most=400)
    (tektronix, _), (zurich, _) = cost(f"{SWEEP} awg70002a"), cost(f"{SWEEP} hdawg")
    detail = f"{zurich:.1f} s against {tektronix:.1f} s of CPU"
    report("emulated sweep, hdawg / awg70002a", zurich / tektronix, at_most=2, detail=detail)


if __name__ == "__main__":
    main()

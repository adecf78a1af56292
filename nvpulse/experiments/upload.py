"""Sending a sequence to real instruments, once it has passed its check and a dry run."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nvpulse.display import Displayable
from nvpulse.drivers import Bench, Build, load_bench
from nvpulse.errors import CheckError
from nvpulse.experiments.compilation import Compiled, compile_sequence
from nvpulse.experiments.dry_run import rehearse
from nvpulse.experiments.emulated.rig import EmulatedRig
from nvpulse.sequences import SequenceLike
from nvpulse.theory import RuleReport
from nvpulse.types import Progress


@dataclass(frozen=True, repr=False)
class Uploaded(Displayable):
    """`sent` is False if the instruments already held the program. `forced` lists the
    objections that were overruled."""

    _view = "instruments.uploaded"

    compiled: Compiled
    sent: bool
    read_back: bool
    started: bool
    forced: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Uploaded {self.compiled.timed.name!r} as {self.compiled.builds[0].name}>"

    def to_dict(self) -> dict[str, Any]:
        return {
            "passed": not self.forced,
            "name": self.compiled.builds[0].name,
            "sent": self.sent,
            "read_back": self.read_back,
            "started": self.started,
            "forced": list(self.forced),
            **self.compiled.summary(),
        }


def objections(
    bench: Bench, builds: Iterable[Build], rules: Iterable[RuleReport] = ()
) -> list[str]:
    """Every reason not to play these very builds on real instruments."""
    found = [rule.problem for report in rules for rule in report.rules.values() if rule.failed]
    with EmulatedRig(bench) as rig:
        for build in builds:
            found += map(str, rehearse(rig, build).mismatches)
            if build.changes_power and bench.settings.source is None:
                found.append(
                    f"This t90 needs the source at {build.program.power:.2f} dBm, and the bench "
                    "names no `source` to set. Use the calibrated t90, or set the power by hand."
                )
    return list(dict.fromkeys(found))


def upload(
    sequence: SequenceLike,
    bench: str | Path | Bench,
    cycles: int | Iterable[int] = 1,
    *,
    starts: Iterable[str] = ("+x",),
    start: bool = False,
    force: bool = False,
    require: str | Iterable[str] = (),
    strict: bool = False,
    progress: Progress | None = None,
) -> Uploaded:
    """Check, dry-run, send and read back. The outputs stay off unless `start` is true.

    `force` overrules a failed rule or dry run, but never a limit.
    """
    bench = load_bench(bench)
    compiled = compile_sequence(
        sequence, bench, cycles, starts=starts, require=require, strict=strict
    )
    problems = objections(bench, compiled.builds, [compiled.rules])
    if problems and not force:
        raise CheckError("\n".join(["Nothing was uploaded.", *problems, "--force uploads anyway."]))
    with bench.connect() as rig:
        sent = rig.load(compiled.builds[0], progress=progress)
        if start:
            rig.start()
        read_back = all(generator.reads_back for generator in rig.generators.values())
    return Uploaded(compiled, sent, read_back, start, tuple(problems))

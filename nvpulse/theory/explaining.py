"""Why the rules hold or fail: motifs, blocks, the frames responsible, and sizes in Hz."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from nvpulse.display import Plottable
from nvpulse.errors import InputError
from nvpulse.sequences import SequenceLike
from nvpulse.theory.checking import Readings, RuleReport, check
from nvpulse.theory.culprits import Culprit, find_culprits, running_residual
from nvpulse.theory.estimates import Scales, TypicalError, typical_errors
from nvpulse.theory.interactions import Triple
from nvpulse.theory.moments import Array
from nvpulse.theory.motifs import FreeFrames, Motif, Span, find_motifs, independent_blocks
from nvpulse.theory.rules import RULES
from nvpulse.theory.table import TableRow, table_one
from nvpulse.theory.targets import reachable_couplings


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Plottable):
    """`culprits` covers each rule that fails, or whose `ideal` reading is not zero.

    `reachable` holds the corners of the region of couplings that other gaps would give.
    """

    _view = "sequences.explanation"

    report: RuleReport
    motifs: tuple[Motif, ...]
    blocks: Mapping[str, tuple[Span, ...]]
    culprits: Mapping[str, tuple[Culprit, ...]]
    reachable: tuple[Triple, ...]
    scales: Scales | None
    typical_errors: tuple[TypicalError, ...]
    table: Mapping[str, TableRow]

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.report.to_dict(),
            "motifs": [asdict(motif) for motif in self.motifs],
            "blocks": dict(self.blocks),
            "culprits": {name: list(map(vars, found)) for name, found in self.culprits.items()},
            "reachable_couplings": [list(map(float, corner)) for corner in self.reachable],
            "typical_errors": [asdict(error) for error in self.typical_errors],
            "table_one": {name: row.to_dict() for name, row in self.table.items()},
        }

    def __repr__(self) -> str:
        return f"<Explanation of {self.report!r}>"


def explain(
    sequence: SequenceLike | RuleReport, *, scales: Scales | None = None, table: bool = False
) -> Explanation:
    """Why a sequence's rules hold or fail: its motifs and blocks, and the frames responsible.

    Args:
        sequence: A name, a path, a sequence, or the report that `check` made of one.
        scales: From `sample_scales(sample)`. Adds each rule's typical error in Hz.
        table: Add the paper's Table I, in units of the period.

    Examples:
        >>> list(nv.explain("droid-60").culprits)
        ['disorder-heisenberg']
    """
    if not isinstance(scales, Scales | None):
        raise InputError("scales: give sample_scales(sample), from nvpulse.design.diagnosis.")
    form = scales.interaction if scales else "nv"
    report = sequence if isinstance(sequence, RuleReport) else check(sequence, interaction=form)
    readings = Readings(report.timed)
    free = FreeFrames.of(report.timed, readings.finite.path)
    broken = [rule for rule in report.rules.values() if rule.failed or not rule.holds]
    return Explanation(
        report=report,
        motifs=find_motifs(free) if len(free.numbers) else (),
        blocks=independent_blocks(free) if len(free.numbers) else {},
        culprits={rule.name: find_culprits(rule, readings) for rule in broken},
        reachable=reachable_couplings(report.timed, interaction=report.interaction),
        scales=scales,
        typical_errors=typical_errors(report, scales) if scales else (),
        table=table_one(report.timed) if table else {},
    )


def running_sums(report: RuleReport, name: str) -> tuple[Array, dict[str, Array]]:
    """Times in seconds, and each component of a rule's `finite` reading up to those times."""
    readings, rule = Readings(report.timed), RULES[name]
    sums = {
        label: running_residual(rule, k, readings.finite, readings.finite_target)
        for k, label in enumerate(rule.labels)
    }
    return readings.finite.path.edges, sums

"""Sharing a shot between a master for laser and gates, and a triggered instrument."""

import numpy as np

from nvpulse.compiler.program import Clocking, Program
from nvpulse.compiler.settings import OPTICAL_ROLES
from nvpulse.errors import LimitError, Violation
from nvpulse.timeline import Block, Timeline
from nvpulse.units import format_time


def split_at_trigger(
    program: Program, slave: Clocking
) -> tuple[tuple[Timeline, ...], tuple[Timeline, ...]]:
    """Each shot's microwave burst, and each shot's laser, gates and trigger.

    The trigger is a copy of the polarising laser pulse, so it adds no edge. A burst starts one
    trigger delay later and ends within the readout, in good time for the next trigger.
    """
    settings = program.settings
    roles = settings.wiring.microwave_roles
    bursts, masters = [], []
    for output in program.outputs:
        lines = output.select(*OPTICAL_ROLES).window()
        first_laser = int(np.flatnonzero(lines.levels[0])[0])
        trigger = np.arange(len(lines.ticks)) == first_laser
        block = Block.of(lines.ticks, np.vstack([lines.levels, trigger]))
        masters.append(Timeline(output.tick, (*OPTICAL_ROLES, "trigger"), (block,)))

        microwave = output.select(*roles)
        start = int(lines.edges[first_laser]) + program.delays["trigger"]
        quiet_head, quiet_tail = _quiet_ticks(microwave)
        needed = max(microwave.length - quiet_tail - start, slave.shortest)
        stop = start + -(-needed // slave.granule) * slave.granule
        _refuse_misfit(
            ("shot.settle", "the trigger delay outlasts the dark time", start - quiet_head),
            ("shot.rest", "the shortest burst outlasts the shot", stop - microwave.length),
            program=program,
        )
        bursts.append(microwave.cut(start, stop))
    return tuple(bursts), tuple(masters)


def _quiet_ticks(microwave: Timeline) -> tuple[int, int]:
    """How long the lines stay idle at the start and at the end, at least."""
    first, last = microwave.root.body[0], microwave.root.body[-1]
    assert isinstance(first, Block) and isinstance(last, Block)
    return int(first.ticks[0]), int(last.ticks[-1])


def _refuse_misfit(*misfits: tuple[str, str, int], program: Program) -> None:
    tick = program.settings.tick
    violations = [
        Violation(key, "trigger", problem, f"Raise it by {format_time(ticks * tick)} or more")
        for key, problem, ticks in misfits
        if ticks > 0
    ]
    if violations:
        raise LimitError(violations)

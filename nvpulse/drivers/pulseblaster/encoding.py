"""A program as PulseBlaster words, or every reason why it cannot be one."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from nvpulse.drivers.generator import PortProgram, Upload, Usage, over_capacity
from nvpulse.drivers.pulseblaster.intervals import TooShort, to_intervals
from nvpulse.drivers.pulseblaster.loops import endless, loop_depth
from nvpulse.drivers.pulseblaster.subroutines import link, share
from nvpulse.drivers.pulseblaster.words import PORTS, Board, Word, listing
from nvpulse.errors import LimitError, Violation
from nvpulse.timeline import Block, Timeline
from nvpulse.units import format_frequency

_MOST_FAULTS_SHOWN = 8
_DROPS_OUT = (
    "A PulseBlaster cannot hold its active-low lines high while it is being programmed, "
    "so they may go low for a moment at each start and stop."
)


@dataclass(frozen=True, kw_only=True)
class BlasterUpload(Upload):
    """`content` is the listing of `words`."""

    words: tuple[Word, ...]
    board: Board


def encode(program: PortProgram, board: Board) -> BlasterUpload:
    name, limits = program.instrument, board.limits
    if program.triggered:
        problem = "a PulseBlaster is not driven by another instrument's trigger"
        raise LimitError([Violation(name, "trigger", problem, "Wire laser and gates to it too")])
    nodes, faults = to_intervals(_masks(program, board), limits)
    violations = [
        _too_short(fault, tick, program, board)
        for fault, tick in list(faults.items())[:_MOST_FAULTS_SHOWN]
    ]
    if (depth := loop_depth(nodes)) > limits.loop_depth:
        problem = f"the program needs {depth} nested loops, and the board has {limits.loop_depth}"
        remedy = f"Ask for at most {limits.repeats**limits.loop_depth:,} cycles"
        raise LimitError([*violations, Violation(name, "nesting", problem, remedy)])
    words = link(share(endless(nodes, limits), limits)) if nodes else ()
    usage = (Usage("instruction words", len(words), limits.words),)
    if violations := violations + over_capacity(name, usage):
        raise LimitError(violations)
    return BlasterUpload(
        program,
        ".pb",
        usage,
        lambda: listing(words, board, program.name).encode(),
        notes=(_DROPS_OUT,) if program.safe_high else (),
        by_hand=f"open it in the PulseBlaster Interpreter at {format_frequency(board.clock)}",
        words=words,
        board=board,
    )


def _masks(program: PortProgram, board: Board) -> Timeline:
    """All shots as one row of output masks, in ticks of the board's clock."""
    weights = np.array([1 << PORTS.index(port) for port in program.ports])
    masks = Timeline.chain(program.shots).map_levels(lambda rows: [weights @ (rows != 0)], "mask")
    scale = program.tick * board.clock

    def on_clock(block: Block) -> Block:
        if (block.ticks % scale.denominator).any():
            problem = "an edge falls between two ticks of its clock"
            remedy = f"Put every edge on a multiple of {board.time(1)}"
            raise LimitError([Violation(program.instrument, "grid", problem, remedy)])
        if block.length * scale >= 2**62:
            problem = "one stretch of the program lasts over 2^62 ticks"
            raise LimitError([Violation(program.instrument, "length", problem, "Shorten it")])
        return Block(block.ticks // scale.denominator * scale.numerator, block.levels)

    return replace(masks.map_blocks(on_clock), tick=1 / board.clock)


def _too_short(fault: TooShort, tick: int, program: PortProgram, board: Board) -> Violation:
    starts = list(accumulate((int(s.duration * board.clock) for s in program.shots), initial=0))
    shot = bisect_right(starts, tick)
    length, shortest = board.time(fault.ticks), board.time(board.limits.min_ticks)
    remedy = f"Make it at least {board.time(fault.least)}"
    if fault.outputs:
        ports = " + ".join(port for bit, port in enumerate(PORTS) if fault.outputs >> bit & 1)
        problem = f"the pattern {ports} lasts {length}, and the board cannot change again so soon"
        remedy += ": raise t90, or the delay or margin that makes it"
    else:
        problem = f"a gap of {length} is too short for the board at this place"
        if fault.least < board.limits.min_ticks:
            remedy += f", or {shortest} after any pulse"
    place = f"{program.instrument}, shot {shot}, {board.time(tick - starts[shot - 1])} in"
    return Violation(place, "minimum length", problem, remedy)

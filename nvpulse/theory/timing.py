"""From a name, a path or a value to a timed sequence: the keywords that most functions share."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypedDict, Unpack

from nvpulse.errors import refuse_unknown
from nvpulse.sequences import SQUARE, SequenceLike, Shape, TimedSequence
from nvpulse.sequences.loading import as_sequence
from nvpulse.sequences.sequence import TauFrom
from nvpulse.theory.interactions import Interaction, native_couplings
from nvpulse.theory.targets import engineered, retarget
from nvpulse.units import Value


class Timing(TypedDict, total=False):
    """The keywords of `timed`. None stands for one that is left out."""

    tau: Value | None
    t90: Value | None
    tau_from: TauFrom | None
    unit: str | None
    lambda_: Value | None
    couplings: str | Iterable[Value] | None
    keep_disorder: Value | None


TIMING_KEYWORDS = tuple(Timing.__annotations__)


def timed(
    sequence: SequenceLike,
    *,
    shape: Shape = SQUARE,
    interaction: Interaction = "nv",
    **timing: Unpack[Timing],
) -> TimedSequence:
    """A sequence with a duration for every gap and pulse, engineered towards a target if asked.

    Functions that play or judge a sequence, like `check` and `dry_run`, take the `timing`
    keywords too.

    Args:
        sequence: A library name, a path, a `Sequence`, or a `TimedSequence` to time anew.
        shape: The pulses' envelope, unless the sequence is timed already.
        interaction: The native form that `couplings` count in: "nv", "dipolar" or three numbers.
        **timing: `tau` is the gap and `t90` the length of a π/2 pulse; they default to the
            sequence's own, or 25 ns and 10 ns. `tau_from` is "edges" or "centres": where on the
            pulses τ is measured. `unit` is that of a frame matrix's bare durations. `lambda_` is
            an XXZ anisotropy, `couplings` are three average couplings, and `keep_disorder` is the
            part of the disorder to keep on z.

    Examples:
        >>> nv.timed("droid-r2d2", tau="40 ns", lambda_=0.5)
        <TimedSequence 'droid-r2d2': τ = 40 ns, t90 = 10 ns>
    """
    refuse_unknown(timing, TIMING_KEYWORDS)
    tau, t90, tau_from = timing.get("tau"), timing.get("t90"), timing.get("tau_from")
    cycle = as_sequence(sequence, unit=timing.get("unit"))
    cycle = cycle if tau_from is None else replace(cycle, tau_from=tau_from)
    if not isinstance(sequence, TimedSequence):
        found = cycle.timed(tau, t90, shape=shape)
    elif tau is None and t90 is None and tau_from is None:
        found = sequence
    else:
        found = cycle.timed(
            sequence.tau if tau is None else tau,
            sequence.t90 if t90 is None else t90,
            shape=sequence.shape,
        )
        if sequence.is_engineered:
            found = replace(found, target=sequence.target, kept_disorder=sequence.kept_disorder)
            found = retarget(found)
    aims = timing.get("lambda_"), timing.get("couplings"), timing.get("keep_disorder")
    return engineered(found, *aims, interaction=native_couplings(interaction))

"""The bench's own limits on power, amplitude and duty cycle."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache

import numpy as np

from nvpulse.compiler.settings import Settings
from nvpulse.compiler.switches import unswitchable
from nvpulse.errors import Violation
from nvpulse.sequences import TimedSequence
from nvpulse.timeline import Block, Timeline
from nvpulse.units import format_quantity, format_time


def switched_power(
    cycles: Sequence[TimedSequence], settings: Settings
) -> tuple[float, list[Violation]]:
    """The source power in dBm that the pulses need, and the reasons why they cannot be played.

    With I and Q the power stays as calibrated. With switches it alone sets the Rabi frequency.
    """
    calibration, limit = settings.calibration, settings.limits.power
    power = float(calibration.power)
    violations: list[Violation] = []
    pulsed = [timed for timed in cycles if timed.sequence.pulses]
    if not settings.wiring.is_analog and pulsed:
        power += 20 * math.log10(calibration.t90 / pulsed[0].t90)
        for timed in pulsed:
            violations += unswitchable(timed, pulsed[0].t90, settings)
    if limit is not None and power > limit + 1e-9:
        slowest = calibration.t90 * 10 ** float((calibration.power - limit) / 20)
        remedy = (
            f"Calibrate at {float(limit):g} dBm or less"
            if settings.wiring.is_analog
            else f"Raise t90 to {_whole_ticks(slowest, settings.tick)} or more"
        )
        problem = f"the pulses need {power:.2f} dBm, over the limit of {float(limit):g} dBm"
        violations.append(Violation("limits.power", "power", problem, remedy))
    return power, violations


def check_bench_limits(
    cycles: Sequence[TimedSequence],
    intended: Sequence[Timeline],
    outputs: Sequence[Timeline],
    settings: Settings,
) -> list[Violation]:
    limits = settings.limits
    violations = []
    if limits.amplitude is not None and settings.wiring.is_analog:
        blocks = {block for shot in outputs for block, _ in shot.blocks()}
        peak = max(float(np.hypot(*block.levels[:2]).max()) for block in blocks)
        violations += over_amplitude(
            "limits.amplitude", peak, float(limits.amplitude), cycles, settings
        )
    for name, rows, limit in (
        ("duty_cycle", slice(0, 2), limits.duty_cycle),
        ("laser_duty_cycle", slice(2, 3), limits.laser_duty_cycle),
    ):
        if limit < 1:
            violations += _over_duty(name, intended, rows, limit, settings)
    return violations


def over_amplitude(
    place: str, peak: float, limit: float, cycles: Iterable[TimedSequence], settings: Settings
) -> list[Violation]:
    if peak <= limit * (1 + 1e-9):
        return []
    problem = (
        f"the pulses need {format_quantity(peak, 'V', 4)}, "
        f"over the limit of {format_quantity(limit, 'V', 4)}"
    )
    mixer = settings.calibration.mixer
    if (idle := math.hypot(mixer.offset_i, mixer.offset_q)) >= limit:
        return [Violation(place, "amplitude", problem, "Null the mixer's offsets another way")]
    fastest = min((timed for timed in cycles if timed.sequence.pulses), key=lambda t: t.t90)
    samples = min(int(fastest.t90 / settings.tick), 10_000)
    # More samples come closer to the top of a shape.
    crests = [n * fastest.shape.slices(n).max() for n in (samples, 10_000)]
    least = fastest.t90 * (peak - idle) / (limit - idle) * max(crests) / crests[0]
    remedy = f"Raise t90 to {_whole_ticks(least, settings.tick)} or more"
    return [Violation(place, "amplitude", problem, remedy)]


def _over_duty(
    name: str, shots: Sequence[Timeline], rows: slice, limit: float, settings: Settings
) -> Iterator[Violation]:
    @cache
    def ticks_on(block: Block) -> int:
        return int(block.ticks[block.levels[rows].any(axis=0)].sum())

    loads = [(sum(ticks_on(b) * n for b, n in shot.blocks()), shot.length) for shot in shots]
    on, length = max(loads, key=lambda load: load[0] / limit - load[1])
    if on > limit * length:
        rest = settings.shot.rest + (on / limit - length) * settings.tick
        yield Violation(
            f"limits.{name}",
            "duty cycle",
            f"it is on for {on / length:.1%} of a shot, over the limit of {limit:.1%}",
            f"Raise shot.rest to {_whole_ticks(rest, settings.tick)} or more",
        )


def _whole_ticks(time: float | Fraction, tick: Fraction) -> str:
    return format_time(math.ceil(time / tick - 1e-9) * tick, 10)

"""Frames to pulses and pulses to frames, exactly."""

from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

from nvpulse.sequences.rotations import orientation_with_frame, phase_towards, quarter_turn
from nvpulse.sequences.steps import Direction, Frame, Gap, Pulse, Step

_PULSES = {
    (angle, phase): Pulse(angle, phase) for angle in (90, 180) for phase in range(0, 360, 90)
}
_NO_TIME = Fraction(0)


def frames_to_steps(frames: tuple[Frame, ...]) -> tuple[Step, ...]:
    """The cycle that visits `frames` and returns to the first. No neighbours may be opposite."""
    gap = lru_cache(maxsize=None)(Gap)
    orientation = orientation_with_frame(frames[0].direction)
    steps: list[Step] = []
    for frame, following in zip(frames, frames[1:] + frames[:1], strict=True):
        if frame.length:
            steps.append(gap(frame.length))
        if following.direction == frame.direction:
            continue
        phase = phase_towards(orientation, following.direction)
        orientation = quarter_turn(orientation, phase)
        if steps and steps[-1] is _PULSES[90, phase]:
            steps[-1] = _PULSES[180, phase]
        else:
            steps.append(_PULSES[90, phase])
    return tuple(steps)


def steps_to_frames(steps: Iterable[Step], start: Direction) -> tuple[Frame, ...]:
    """The frames that quarter-turn pulses visit. They must end in the frame `start`."""
    orientation = orientation_with_frame(start)
    frames: list[Frame] = []
    has_time = False
    for step in steps:
        if isinstance(step, Gap):
            frames.append(Frame.along(orientation[2], step.length))
            has_time = True
            continue
        for _ in range(step.angle.numerator // 90):
            if not has_time:
                frames.append(Frame.along(orientation[2], _NO_TIME))
            orientation = quarter_turn(orientation, step.phase.numerator)
            has_time = False
    return tuple(frames)

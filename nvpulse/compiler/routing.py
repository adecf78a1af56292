"""From what the diamond should see to what each wire must carry."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial

import numpy as np

from nvpulse.compiler.modulation import carrier_period, modulate
from nvpulse.compiler.settings import OPTICAL_ROLES, PHASE_BITS, PHASE_LINES, Settings
from nvpulse.timeline import Block, Timeline, delayed, map_local, map_periodic
from nvpulse.timeline.structure import Levels

ToTicks = Callable[[str, Fraction, int], int]
"""Rounds a named duration to a multiple of some ticks, and notes the rounding."""


class Router:
    """Applies carrier, mixer correction or phase switching, switch margins and delays."""

    def __init__(self, settings: Settings, to_ticks: ToTicks, edge: int) -> None:
        self._settings = settings
        wiring = settings.wiring
        self._roles = (*wiring.microwave_roles, *OPTICAL_ROLES)
        # Counting delays from the microwave's own leaves loops aligned with the cycles.
        origin = wiring.wires[self._roles[0]].delay
        self.delays = {
            role: to_ticks(
                f"{role} delay",
                wiring.wires[role].delay - origin,
                edge if role in OPTICAL_ROLES else 1,
            )
            for role in self._roles
        }
        if wiring.trigger:
            self.delays["trigger"] = to_ticks("trigger delay", wiring.trigger.delay, 1)
        switch = wiring.switch
        self._before = to_ticks("switch.before", switch.before, 1) if switch else 0
        self._after = to_ticks("switch.after", switch.after, 1) if switch else 0
        self._advances = [self.delays[role] for role in self._roles]
        self.earliest = max(self._advances) + self._before
        self.latest = self._after - min(self._advances)
        turns = settings.intermediate_frequency * settings.tick
        self._modulate = cache(partial(modulate, turns_per_tick=turns))
        self._wired: dict[Hashable, Block] = {}

    def route(self, intended: Timeline) -> Timeline:
        if self._settings.intermediate_frequency:
            intended = map_periodic(intended, self._modulate, carrier_period(self._settings))
        reach = max(self.earliest, self.latest)
        wired = map_local(intended, self._wire_block, reach, self._wired)
        return replace(wired, channels=self._roles)

    def _wire_block(self, block: Block) -> Block:
        x, y, *optical = block.levels
        rows = {"switch": (x != 0) | (y != 0), **dict(zip(OPTICAL_ROLES, optical, strict=True))}
        rows |= self._volts(x, y) if self._settings.wiring.is_analog else _switched(x, y)
        wired = Block.of(block.ticks, [rows[role] for role in self._roles])
        if self._before or self._after:
            wired = _widened(wired, self._roles.index("switch"), self._before, self._after)
        return delayed(wired, [-advance for advance in self._advances])

    def _volts(self, x: Levels, y: Levels) -> dict[str, Levels]:
        calibration = self._settings.calibration
        assert calibration.amplitude is not None
        volts_per_hertz = float(calibration.amplitude * 4 * calibration.t90)
        mixer, skew = calibration.mixer, math.radians(calibration.mixer.skew)
        return {
            "i": volts_per_hertz * (x + y * math.tan(skew)) - float(mixer.offset_i),
            "q": volts_per_hertz * y / (mixer.gain * math.cos(skew)) - float(mixer.offset_q),
        }


def _switched(x: Levels, y: Levels) -> dict[str, Levels]:
    """Both forms of phase switching: one line for each phase, and the two-bit code."""
    quadrant = np.where((x != 0) | (y != 0), np.rint(np.arctan2(y, x) / (np.pi / 2)) % 4, -1)
    lines = {role: quadrant == number for number, role in enumerate(PHASE_LINES)}
    bits = (np.isin(quadrant, (1, 3)), quadrant >= 2)
    rows = lines | dict(zip(PHASE_BITS, bits, strict=True))
    return {role: row.astype(float) for role, row in rows.items()}


def _widened(block: Block, row: int, before: int, after: int) -> Block:
    """With each high stretch of one row begun `before` earlier and ended `after` later."""
    high = block.levels[row] != 0
    rises, falls = block.edges[:-1][high] - before, block.edges[1:][high] + after
    edges = np.unique(np.concatenate([block.edges, rises, falls]).clip(0, block.length))
    levels = block.levels_at(edges[:-1])
    levels[row] = rises.searchsorted(edges[:-1], "right") > falls.searchsorted(edges[:-1], "right")
    return Block.of(np.diff(edges), levels)

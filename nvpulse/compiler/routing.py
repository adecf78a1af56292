"""From what the diamond should see to what each wire must carry."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial

import numpy as np

from nvpulse.compiler.levels import to_volts
from nvpulse.compiler.modulation import carrier_period, modulate
from nvpulse.compiler.schema.wiring import ANALOG_ROLES, SwitchWire, Wiring
from nvpulse.compiler.settings import Settings
from nvpulse.timeline import Block, Timeline, delayed, map_local, map_periodic
from nvpulse.timeline.structure import Levels

ToTicks = Callable[[str, Fraction, int], int]
"""Rounds a named duration to a multiple of some ticks, and notes the rounding."""


class Router:
    """Applies carrier, mixer correction or phase switching, margins, delays and polarity."""

    def __init__(self, settings: Settings, to_ticks: ToTicks, edge: int) -> None:
        self._settings = settings
        wiring = settings.wiring
        self._roles = (*wiring.microwave_roles, *wiring.shot_roles)
        # Counting delays from the microwave's own leaves loops aligned with the cycles.
        origin = wiring.wires[self._roles[0]].delay
        self.delays = {
            role: to_ticks(
                f"{role} delay",
                wiring.wires[role].delay - origin,
                edge if role in wiring.shot_roles else 1,
            )
            for role in self._roles
        }
        if wiring.trigger:
            self.delays["trigger"] = to_ticks("trigger delay", wiring.trigger.delay, 1)
        self._margins = {
            role: (
                to_ticks(f"{role}.before", wire.before, 1),
                to_ticks(f"{role}.after", wire.after, 1),
            )
            for role in wiring.microwave_roles
            if isinstance(wire := wiring.wires[role], SwitchWire) and (wire.before or wire.after)
        }
        self._advances = [self.delays[role] for role in self._roles]
        before, after = np.max([(0, 0), *self._margins.values()], axis=0).tolist()
        self.earliest: int = max(self._advances) + before
        self.latest: int = after - min(self._advances)
        # Where a phase line ends depends on when the next pulse starts.
        is_coded = any(role in self._margins for role in wiring.phase_roles)
        self._reach = max(self.earliest, self.latest) + is_coded * (before + after)
        self.lag: int = after - min(self.delays[role] for role in wiring.microwave_roles)
        """For how many ticks after the last pulse the microwave's own lines may still change."""
        turns = settings.intermediate_frequency * settings.tick
        self._modulate = cache(partial(modulate, turns_per_tick=turns))
        self._wired: dict[Hashable, Block] = {}

    def route(self, intended: Timeline) -> Timeline:
        if self._settings.intermediate_frequency:
            intended = map_periodic(intended, self._modulate, carrier_period(self._settings))
        wired = map_local(intended, self._wire_block, self._reach, self._wired)
        return replace(wired, channels=self._roles)

    def _wire_block(self, block: Block) -> Block:
        wiring = self._settings.wiring
        x, y, *lines = block.levels
        driven = ((x != 0) | (y != 0)).astype(float)
        rows = dict.fromkeys(("switch", *wiring.following_roles), driven)
        rows |= zip(wiring.shot_roles, lines, strict=True)
        if wiring.is_analog:
            rows |= zip(ANALOG_ROLES, to_volts(x, y, self._settings.calibration), strict=True)
        else:
            rows |= _phase_lines(x, y, wiring)
        wired = Block.of(block.ticks, [rows[role] for role in self._roles])
        for role, (before, after) in self._margins.items():
            pulses = self._roles.index("switch") if role in wiring.phase_roles else None
            wired = _widened(wired, self._roles.index(role), before, after, pulses)
        return with_polarity(
            delayed(wired, [-ticks for ticks in self._advances]), self._roles, wiring
        )


def with_polarity(block: Block, roles: tuple[str, ...], wiring: Wiring) -> Block:
    """With the active-low lines among `roles` inverted. Doing so twice gives the block back."""
    if not wiring.active_low:
        return block
    inverted = np.array([[role in wiring.active_low] for role in roles])
    return Block(block.ticks, np.where(inverted, 1 - block.levels, block.levels))


def _phase_lines(x: Levels, y: Levels, wiring: Wiring) -> dict[str, Levels]:
    phase = np.where((x != 0) | (y != 0), np.rint(np.arctan2(y, x) / (np.pi / 2)) % 4 * 90, -1)
    codes = wiring.phase_codes.items()
    return {
        role: np.isin(phase, [degrees for degrees, code in codes if role in code]).astype(float)
        for role in wiring.phase_roles
    }


def _widened(block: Block, row: int, before: int, after: int, pulses: int | None) -> Block:
    """With each high stretch of one row begun `before` earlier and ended `after` later.

    A phase line must keep out of other pulses, which the row `pulses` marks. In a short gap, the
    next pulse's `before` counts for more than the last one's `after`.
    """
    high = block.levels[row] != 0
    rises, falls = block.edges[:-1][high] - before, block.edges[1:][high] + after
    if pulses is not None:
        driven = block.levels[pulses] != 0
        last_end = np.append(0, block.edges[1:][driven])[:-1][high[driven]]
        next_start = np.append(block.edges[:-1][driven], 2**62)[1:][high[driven]]
        rises = np.maximum(rises, last_end)
        falls = np.maximum(np.minimum(falls, next_start - before), block.edges[1:][high])
    edges = np.unique(np.concatenate([block.edges, rises, falls]).clip(0, block.length))
    levels = block.levels_at(edges[:-1])
    levels[row] = rises.searchsorted(edges[:-1], "right") > falls.searchsorted(edges[:-1], "right")
    return Block.of(np.diff(edges), levels)

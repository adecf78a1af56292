"""Dense propagators with kicks between them, for several draws at a time.

The draws are the lanes of a vector, and so the last axis of every array here. The first axis
counts groups of draws: four in double precision, and eight in single.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nvpulse.jit import inner, kernel
from nvpulse.simulators.spins.engines.kicks import (
    DECAY,
    DRIFT,
    OFFSET,
    RENEWAL,
    SHARED,
    SIGNAL,
    STRENGTH,
    TRAITS,
    WIDTH,
    advanced_phase,
    flips_of,
    normal_pair,
    skipped,
    top_bits,
)
from nvpulse.simulators.spins.engines.simd import (
    filled,
    lane_count,
    load,
    load_floats,
    store,
    zeros,
)
from nvpulse.types import Reals

_SMALL_ANGLE = 0.2
"""Up to here, the series in `_small_turn` are exact to rounding."""

Indices = NDArray[np.int64]
Singles = NDArray[np.float32]
Floats = NDArray[Any]
Layouts = tuple[Indices, Indices, Indices]
"""For dense matrices and for gaps: the rows in fours, their columns, and where each four begins."""
Steps = tuple[Floats, Indices, Reals, Floats, Indices]
"""The matrices; each step's layout and offset; the kick table; the kicks' spreads; the order."""


@kernel
def roll_dice(keys: Indices, slots: int, first: int, normals: Singles, least: Singles) -> None:
    """The random numbers of the kicks after `first`.

    They are `normals[group, spin, 2, kick, lane]`, and in `least[group, kick]` the smallest of the
    numbers that decide about flips.
    """
    groups, spins, _, count, lanes = normals.shape
    moved, lowest = np.empty(count * lanes, np.uint64), np.empty(count * lanes, np.uint32)
    for group in range(groups):
        lowest[:] = 2**32 - 1
        for k in range(count):
            for lane in range(lanes):
                moved[k * lanes + lane] = skipped(keys[group, lane], 4 * (first + 1 + k) * slots)
        for spin in range(spins):
            shared, own = normals[group, spin, 0].ravel(), normals[group, spin, 1].ravel()
            # These loops are apart and flat so that the compiler vectorises them.
            for i in range(len(moved)):
                shared[i], own[i] = normal_pair(moved[i], 4 * spin)
            for i in range(len(moved)):
                about_y, about_x = (
                    top_bits(moved[i], 4 * spin + 2),
                    top_bits(moved[i], 4 * spin + 3),
                )
                lowest[i] = min(lowest[i], about_y, about_x)
        for k in range(count):
            smallest = lowest[k * lanes]
            for lane in range(1, lanes):
                smallest = min(smallest, lowest[k * lanes + lane])
            least[group, k] = 0.999 * (smallest - 1.0) * 2.0**-32


@kernel
def advance(
    states: Floats,
    baths: Floats,
    clock: tuple[float, int, int, int],
    layouts: Layouts,
    steps: Steps,
    spins: tuple[Floats, Indices, int, Reals],
    dice: tuple[Singles, Singles, int],
    scratch: Floats,
) -> tuple[float, int, int]:
    """`states[group, row, 2, lane]` and `baths[group, spin, lane]`, in place.

    `clock` is the signal's phase, the kicks so far, and the first and last step to take. It stops
    early when the `dice` run out, and returns the phase, the kicks and the step that it reached.
    """
    matrices, places, table, spreads, order = steps
    traits, keys, slots, rates = spins
    normals, least, first = dice
    d, n, lanes = states.shape[1], baths.shape[1], lane_count(states)
    count, (phase, kicks, step) = least.shape[1], clock[:3]
    for group in range(len(states)):
        phase, kicks, step = clock[:3]
        state, position, fastest = 2 * lanes * d * group, step % len(order), rates[group].max()
        while step < clock[3]:
            row = order[position]
            width, k = table[row, WIDTH], kicks - first
            if width and k == count:
                break
            step, position = step + 1, position + 1 if position + 1 < len(order) else 0
            at = group * matrices.shape[1] + places[row, 1]
            phase = advanced_phase(phase, table, row)
            if width == 0:
                _multiply(matrices, at, layouts, places[row, 0], states, state, scratch)
                for i in range(0, 2 * lanes * d, lanes):
                    store(states, state + i, load(scratch, i))
                continue
            kicks += 1
            signal = table[row, SIGNAL] * math.cos(phase) if table[row, SIGNAL] else 0.0
            drift, shared = filled(baths, table[row, DRIFT]), filled(baths, table[row, SHARED])
            loss, renewal = filled(baths, 1 - table[row, DECAY]), filled(baths, table[row, RENEWAL])
            time, common, squares = filled(baths, width), filled(baths, signal), zeros(baths)
            for spin in range(n):
                bath, trait = lanes * (group * n + spin), lanes * (group * TRAITS * n + spin)
                rolled = lanes * (2 * count * (group * n + spin) + k)
                field, normal = load(baths, bath), load_floats(baths, normals, rolled)
                change = drift * field - time * load(traits, trait + lanes * OFFSET * n)
                spread = load(spreads, lanes * ((group * len(table) + row) * n + spin))
                angle = common + spread * load_floats(baths, normals, rolled + lanes * count)
                angle += load(traits, trait + lanes * STRENGTH * n) * (change + shared * normal)
                store(baths, bath, field + (renewal * normal - loss * field))
                store(scratch, 2 * lanes * (2 * d + spin), angle)
                squares += angle * angle
            store(scratch, 2 * lanes * d, squares)
            _multiply(matrices, at, layouts, places[row, 0], states, state, scratch)
            _turn_spins(states, state, scratch, d, n)
            if least[group, k] < width * fastest / 4:
                for lane in range(lanes):
                    for spin in range(n):
                        counter, exposure = (
                            4 * (kicks * slots + spin),
                            width * rates[group, spin, lane],
                        )
                        half_turn, flip = flips_of(keys[group, lane], counter, exposure)
                        _flip(states, group, lane, spin, half_turn, flip)
    return phase, kicks, step


@inner
def _multiply(
    m: Floats, at: int, layouts: Layouts, layout: int, states: Floats, state: int, out: Floats
) -> None:
    rows, columns, begins = layouts
    size = 2 * lane_count(m)
    for four in range(rows.shape[1] // 4):
        r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = zeros(m)
        for entry in range(begins[layout, four], begins[layout, four + 1]):
            x, y = _load_complex(states, state + size * columns[layout, np.uint64(entry)])
            r0, i0 = _add_product(r0, i0, m, at, x, y)
            r1, i1 = _add_product(r1, i1, m, at + size, x, y)
            r2, i2 = _add_product(r2, i2, m, at + 2 * size, x, y)
            r3, i3 = _add_product(r3, i3, m, at + 3 * size, x, y)
            at += 4 * size
        _store_complex(out, size * rows[layout, 4 * four], r0, i0)
        _store_complex(out, size * rows[layout, 4 * four + 1], r1, i1)
        _store_complex(out, size * rows[layout, 4 * four + 2], r2, i2)
        _store_complex(out, size * rows[layout, 4 * four + 3], r3, i3)


@inner
def _add_product(re: Any, im: Any, array: Floats, at: int, x: Any, y: Any) -> tuple[Any, Any]:
    a, b = _load_complex(array, at)
    return re + a * x - b * y, im + a * y + b * x


@inner
def _load_complex(array: Floats, at: int) -> tuple[Any, Any]:
    return load(array, at), load(array, at + lane_count(array))


@inner
def _store_complex(array: Floats, at: int, re: Any, im: Any) -> None:
    store(array, at, re)
    store(array, at + lane_count(array), im)


@inner
def _turn_spins(states: Floats, state: int, scratch: Floats, d: int, n: int) -> None:
    """The amplitudes in `scratch` into `states`, times the phases of their down spins.

    After the amplitudes come the angles' summed squares, room for the phases, and the angles.
    """
    lanes = lane_count(states)
    size, squares = 2 * lanes, 0.0
    phases, angles = size * d, 2 * size * d
    for lane in range(lanes):
        squares += scratch[np.uint64(phases + lane)]
    _store_complex(scratch, phases, filled(states, 1.0), zeros(states))
    _store_complex(states, state, load(scratch, 0), load(scratch, lanes))
    for spin in range(n):
        at, bit = angles + size * spin, size << spin
        if squares < _SMALL_ANGLE**2:
            cosine, sine = _small_turn(states, load(scratch, at))
        else:
            for lane in range(at, at + lanes):
                angle = scratch[lane]
                scratch[lane], scratch[lane + lanes] = math.cos(angle), math.sin(angle)
            cosine, sine = _load_complex(scratch, at)
        for low in range(0, bit, size):
            re, im = _load_complex(scratch, phases + low)
            re, im = re * cosine - im * sine, re * sine + im * cosine
            _store_complex(scratch, phases + low + bit, re, im)
            x, y = _load_complex(scratch, low + bit)
            _store_complex(states, state + low + bit, x * re - y * im, x * im + y * re)


@inner
def _small_turn(like: Floats, angle: Any) -> tuple[Any, Any]:
    square = angle * angle
    cosine, sine = filled(like, 1 / 40320), filled(like, 1 / 362880)
    cosine, sine = cosine * square - filled(like, 1 / 720), sine * square - filled(like, 1 / 5040)
    cosine, sine = cosine * square + filled(like, 1 / 24), sine * square + filled(like, 1 / 120)
    cosine, sine = cosine * square - filled(like, 1 / 2), sine * square - filled(like, 1 / 6)
    return cosine * square + filled(like, 1.0), sine * square * angle + angle


@inner
def _flip(states: Floats, group: int, lane: int, spin: int, half_turn: bool, flip: bool) -> None:
    bit = 1 << spin
    for rest in range(states.shape[1] >> 1 if half_turn or flip else 0):
        up = rest + (rest & -bit)
        for part in range(2):
            a, b = states[group, up, part, lane], states[group, up + bit, part, lane]
            b = -b if half_turn else b
            a, b = (b, a) if flip else (a, b)
            states[group, up, part, lane], states[group, up + bit, part, lane] = a, b

"""Every operation that keeps loops is compared with the same on plain arrays of samples."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nvpulse.compiler import regroup
from nvpulse.errors import LimitError
from nvpulse.simulators.analog import rise_kernel, smoothed
from nvpulse.timeline import (
    Block,
    Repeat,
    Timeline,
    delayed,
    first_difference,
    map_local,
    map_periodic,
    repeated,
    tidy,
)

runs = st.lists(
    st.tuples(st.integers(1, 5), st.integers(0, 2), st.integers(0, 1)), min_size=1, max_size=4
)
blocks = runs.map(lambda rows: Block.of([row[0] for row in rows], np.array(rows).T[1:]))
items = st.recursive(
    blocks,
    lambda inner: st.builds(
        Repeat, st.lists(inner, min_size=1, max_size=2).map(tuple), st.integers(1, 7)
    ),
    max_leaves=4,
)
many = settings(max_examples=100)


def line(*parts):
    return Timeline(Fraction(1), ("a", "b"), parts)


timelines = st.lists(items, min_size=1, max_size=4).map(lambda parts: line(*parts))


def unrolled(parts):
    return np.concatenate(
        [
            np.tile(unrolled(part.body), part.count)
            if isinstance(part, Repeat)
            else np.repeat(part.levels, part.ticks, axis=1)
            for part in parts
        ],
        axis=1,
    )


@many
@given(timelines, st.data())
def test_windows_and_cuts(timeline, data):
    samples = unrolled(timeline.items)
    start = data.draw(st.integers(0, timeline.length - 1))
    stop = data.draw(st.integers(start + 1, timeline.length))
    assert np.array_equal(timeline.window(start, stop).to_samples(), samples[:, start:stop])
    assert np.array_equal(unrolled(timeline.cut(start, stop).items), samples[:, start:stop])
    assert np.array_equal(unrolled(tidy(timeline.items)), samples)


@many
@given(timelines, st.integers(-9, 9), st.integers(-9, 9))
def test_delays_cross_loop_boundaries(timeline, first, second):
    padded = np.pad(unrolled(timeline.items), ((0, 0), (9, 9)), mode="edge")
    expected = [np.roll(padded[0], first)[9:-9], np.roll(padded[1], second)[9:-9]]
    reach = max(abs(first), abs(second))
    moved = map_local(timeline, lambda block: delayed(block, [first, second]), reach)
    assert np.array_equal(unrolled(moved.items), expected)


@many
@given(timelines, st.integers(1, 7))
def test_periodic_changes_follow_absolute_time(timeline, period):
    def ramp(block, start):
        return Block.from_samples(block.to_samples() * ((start + np.arange(block.length)) % period))

    expected = unrolled(timeline.items) * (np.arange(timeline.length) % period)
    assert np.array_equal(unrolled(map_periodic(timeline, ramp, period).items), expected)


@many
@given(timelines, timelines, timelines)
def test_first_difference(common, first, second):
    a, b = line(*common.items, *first.items), line(common.window(), *second.items)
    shared = min(a.length, b.length)
    differs = (unrolled(a.items)[:, :shared] != unrolled(b.items)[:, :shared]).any(axis=0)
    expected = int(differs.argmax()) if differs.any() else None if a.length == b.length else shared
    assert first_difference(a, b) == expected


def test_loops_of_a_trillion_are_compared_without_unrolling():
    cycle = Block.of([3, 2], [[1, 0], [0, 0]])
    idle = Block.constant(20, [0, 0])
    rotated = Repeat((cycle.window(2, 5), cycle, cycle.window(0, 2)), 10**12 // 2 - 1)
    plain = line(Repeat((cycle,), 10**12), idle)
    assert (
        first_difference(plain, line(cycle.window(0, 2), rotated, cycle.window(2, 5), cycle, idle))
        is None
    )
    assert first_difference(plain, line(Repeat((cycle,), 10**12 - 1), idle)) == 5 * (10**12 - 1)
    with pytest.raises(LimitError, match="unrolled"):
        plain.window()


@many
@given(timelines, st.integers(1, 40), st.integers(1, 8))
def test_regrouping_changes_no_tick(timeline, shortest, granule):
    length = -(-max(timeline.length, shortest) // granule) * granule
    shot = line(*timeline.items, Block.constant(length - timeline.length, [0, 0]))
    waveforms = regroup(shot, shortest=shortest, granule=granule)
    assert all(w.block.length >= shortest and w.block.length % granule == 0 for w in waveforms)
    played = unrolled([Repeat((w.block,), w.count) for w in waveforms])
    assert np.array_equal(played, unrolled(shot.items))


@pytest.mark.parametrize("count", [1, 3])
def test_long_waits_take_little_memory(count):
    cycle = Block.of([10**9 + 7, 41, 10**9], [[0, 1, 0], [0, 0, 0]])
    shot = line(Repeat((cycle,), count))
    waveforms = regroup(shot, shortest=2400, granule=16)
    assert sum(block.length for block in {w.block for w in waveforms}) < 10**6
    assert (
        first_difference(shot, line(*(i for w in waveforms for i in repeated([w.block], w.count))))
        is None
    )


@pytest.mark.parametrize("count", [1, 3])
def test_a_long_level_under_a_carrier_becomes_a_loop(count):
    def ramp(block, start):
        assert block.length < 30_000 or not block.levels.any()
        return Block.from_samples(block.to_samples() * ((start + np.arange(block.length)) % 7))

    timeline = line(Repeat((Block.of([5, 50_002, 3, 40_000], [[0, 1, 0, 2], [0] * 4]),), count))
    expected = unrolled(timeline.items) * (np.arange(timeline.length) % 7)
    assert np.array_equal(unrolled(map_periodic(timeline, ramp, 7).items), expected)


def test_a_level_is_compared_with_a_loop_without_unrolling():
    level, ripple = Block.constant(10**13, [1, 0]), Block.of([1, 1], [[1, 1.01], [0, 0]])
    loop = line(Repeat((ripple,), 10**12), Block.constant(8 * 10**12, [0, 0]))
    assert first_difference(line(level), loop, 0.1) == 2 * 10**12
    assert first_difference(loop, line(level)) == 1


@given(timelines, st.floats(0.1, 9))
def test_a_slow_edge_is_a_convolution(timeline, rise):
    kernel, samples = rise_kernel(rise), unrolled(timeline.items)
    expected = np.convolve(np.pad(samples[0], len(kernel) // 2, mode="edge"), kernel, "valid")
    slow = smoothed(timeline.window(), kernel, 1).to_samples()
    np.testing.assert_allclose(slow, [expected, samples[1]], atol=1e-11)

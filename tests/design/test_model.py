"""The fast scores against the simulators and the theory, and the moves against their promises."""

import numpy as np
import pytest

from nvpulse.design.kernels.frame_codes import (
    NEGATION,
    RELABELLINGS,
    THREEFOLD,
    is_joined,
    to_sequence,
    twists,
    whole_period,
)
from nvpulse.design.kernels.pair_model import ALL_STARTS, LANES, joint_kinds, pair_losses, workspace
from nvpulse.design.kernels.quick_model import Model, private_seed
from nvpulse.design.kernels.rng import stream
from nvpulse.design.kernels.scores import Strengths, magnus_error, scratch_for
from nvpulse.design.repairing.cycle import Routing
from nvpulse.design.repairing.shortlist import QuickScore
from nvpulse.design.searching.annealing.metropolis import gain_of
from nvpulse.design.searching.annealing.moves import mutate, unfold
from nvpulse.design.searching.goals import Goal
from nvpulse.design.searching.known import to_walk
from nvpulse.design.searching.population import scored
from nvpulse.design.symmetries import (
    BACKWARDS,
    FLIPPED,
    layout_of,
    phase_cycled_levels,
    random_levels,
)
from nvpulse.sequences import load
from nvpulse.simulators.spins import load_sample, simulate
from nvpulse.simulators.spins.pulse_errors import ErrorSpread
from nvpulse.theory import ac_response, check, xxz

PAIR = {"fields": ["3 MHz", "-1 MHz"], "couplings": [[0, 1, "400 kHz"]], "rotation_error": 0.02}
TIMES = 25e-9, 10e-9


@pytest.fixture
def walks(random_walk):
    rng = np.random.default_rng(1)
    cycles = [random_walk(rng, 7) for _ in range(8)]
    return [whole_period(cycle, twists(cycle[None])[0]) for cycle in cycles]


def test_a_twist_gives_the_period_of_the_pulses(random_walk):
    rng, orders = np.random.default_rng(2), set()
    for _ in range(40):
        cycle = random_walk(rng, 5)
        period, sequence = whole_period(cycle, twists(cycle[None])[0]), to_sequence(cycle)
        assert to_sequence(period) == sequence * sequence.cycles_per_period
        orders.add(sequence.cycles_per_period)
    assert orders == {1, 2, 4}


@pytest.mark.parametrize("interaction", ["nv", "dipolar"])
def test_the_pair_kernel_is_the_exact_simulation(walks, interaction):
    sample = load_sample({**PAIR, "interaction": interaction})
    table = Model(sample, *TIMES, 0, LANES).tables().pairs[0]
    for walk in walks:
        kinds, losses = np.empty(len(walk) // 2, np.int32), np.empty(LANES, np.float32)
        assert joint_kinds(walk, kinds, table) == (walk != 6).sum()
        pair_losses(table, ALL_STARTS, kinds, 6.0, workspace(), losses)
        exact = simulate(to_sequence(walk).timed(), sample, [4, 8]).mean.mean()
        assert losses == pytest.approx(1 - exact, abs=1e-4)


@pytest.mark.parametrize("name", ["wahuha", "xy8", "droid-r2d2"])
def test_repairs_with_unequal_gaps_are_scored_exactly(name):
    sample, sequence = load_sample(PAIR), load(name)
    routing = Routing.of(sequence)
    scores = QuickScore(routing, Model(sample, *TIMES, 0, LANES), 1.0)
    steps = scores.steps(routing)
    scores.horizon = 2 * steps[1]
    cycles = round(scores.horizon / float(sequence.timed().cycle_time))
    exact = simulate(sequence.timed(), sample, cycles).mean[0]
    assert scores.loss(steps, 1) == pytest.approx(1 - exact, abs=1e-4)


def test_each_pair_has_its_own_bench_and_its_own_lambda():
    sample, errors = load_sample(PAIR), ErrorSpread(amplitude=0.02, phase_deg=2)
    tables = Model(sample, *TIMES, 0, LANES, errors, (-0.4, 0.0, 1.0)).tables()
    walk = np.roll(to_walk(load("designed-dense")), -8)
    kinds, losses = np.empty(len(walk) // 2, np.int32), np.empty(LANES, np.float32)
    joint_kinds(walk, kinds, tables.singles)
    pair_losses(tables.pairs[0], tables.starts[0], kinds, 2.0, workspace(), losses)
    benches = errors.benches(5, private_seed(0, 0))
    for lane, value in ((0, -0.4), (1, 0), (4, 1)):
        exact = simulate(xxz(to_sequence(walk), value), sample, 2, errors=benches[lane])
        kept = exact.polarization["z"] if value else exact.mean
        assert losses[lane] == pytest.approx(1 - kept[0], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "cycles", "spins", "known"),
    [("droid-60", 1, 4, 7.8), ("droid-r2d2", 2, 4, 27), ("droid-r2d2", 2, None, 15)],
)
def test_the_quick_model_is_near_the_t80_of_four_spins(name, cycles, spins, known):
    tables = Model(load_sample("dense-nv").replace(spins=spins), *TIMES, 0, 2048).tables()
    member = scored(to_walk(load(name) * cycles), (), "", Goal((), ()), tables, 1e-6)
    assert member.t80 == pytest.approx(known * 1e-6, rel=0.2)


def test_the_ac_field_is_that_of_the_theory(walks):
    for walk in walks:
        timed = to_sequence(walk).timed()
        for harmonic in (1, 3, 4):
            response = ac_response(timed, harmonic / float(timed.period), cycles=1).reshape(3)
            best_phase = np.linalg.norm([response.real, response.imag], ord=2)
            gain = gain_of(walk, Strengths(0.0, 0.0, 0.0, *TIMES), harmonic)
            assert gain == pytest.approx(best_phase**2, abs=1e-8)


def test_the_magnus_error_of_a_rotation_error_is_the_rate_of_turning():
    sequence = load("droid-r2d2") * 2
    walk, strengths = to_walk(sequence), Strengths(0.0, 0.0, 0.01, *TIMES)
    turning = len(walk) * np.pi / 2 / float(sequence.timed().period)
    expected = 0.01 * turning * check(sequence).rules["chirality"].finite
    found = magnus_error(walk, strengths, scratch_for(len(walk), strengths), np.inf)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("copies", [1, 2, 6, 12])
def test_moves_keep_a_walk_playable_and_symmetric(copies, tied):
    draw = phase_cycled_levels if tied else random_levels
    layout = layout_of(draw(copies, np.random.default_rng(copies)), tied=tied)
    walk, seen, state = np.zeros(8 * copies, dtype=np.int8), set(), stream(copies)
    unfold(walk, layout, state)
    for _ in range(300):
        mutate(walk, layout, state)
        assert is_joined(walk)
        blocks = walk.reshape(copies, 8)[:, :-1]
        for block, (label, way, _, _) in zip(blocks, layout, strict=True):
            image = RELABELLINGS[label][blocks[0, :: -1 if way & BACKWARDS else 1]]
            if way & FLIPPED:
                image[1::2] = RELABELLINGS[NEGATION][image[1::2]]
            assert (block == image).all()
        seen.add(walk.tobytes())
    assert len(seen) > 150


def test_tied_joins_make_a_phase_cycle_that_cancels_the_errors_of_each_phase():
    layout = layout_of(((THREEFOLD[0], 0, 3), (0, 0, 2), (0, 0, 2)), tied=True)
    walk, state, advances = np.zeros(12 * 8, dtype=np.int8), stream(5), set()
    unfold(walk, layout, state)
    for _ in range(30):
        mutate(walk, layout, state)
        sequence = to_sequence(walk)
        phases = np.array([int(pulse.phase) for pulse in sequence.pulses]).reshape(12, -1)
        (advance,) = set((np.diff(phases, axis=0) % 360).ravel().tolist())
        advances.add(advance)
        if advance in (90, 270):
            left = check(sequence).phase_errors
            assert [left[name] for name in ("asymmetry", "offset", "leak")] == [0, 0, 0]
    assert advances == {0, 90, 180, 270}

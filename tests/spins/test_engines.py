import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvpulse.errors import InputError
from nvpulse.sequences import load
from nvpulse.simulators.spins import Loop, Run, Segment, cycle_drive, evolve, load_sample, simulate
from nvpulse.simulators.spins.engines.basis import polarized
from nvpulse.simulators.spins.engines.choice import configure
from nvpulse.simulators.spins.engines.schedule import matrix_program
from nvpulse.simulators.spins.engines.schedule.tree import Tree
from nvpulse.simulators.spins.engines.state_vector import chebyshev
from nvpulse.simulators.spins.numerics import Numerics

DENSE = load_sample("dense-nv").replace(detuning="0.2 MHz")
LOPSIDED = [1, 0.3, -0.5]


@pytest.mark.parametrize(
    ("engine", "spins", "interaction"),
    [
        *[("exact", spins, "nv") for spins in (1, 2, 3, 5, 7)],
        ("exact", 4, "dipolar"),
        ("exact", 3, LOPSIDED),
        ("lindblad", 2, "nv"),
        ("lindblad", 2, LOPSIDED),
        ("state-vector", 1, "nv"),
        ("state-vector", 5, "dipolar"),
        ("state-vector", 4, LOPSIDED),
        ("dtwa", 1, "nv"),
        ("dtwa", 2, LOPSIDED),
    ],
)
def test_engine_agrees_with_qutip(reference, awkward_runs, engine, spins, interaction):
    sample = DENSE.replace(interaction=interaction)
    draws = 2 if spins < 7 else 1
    expected = [reference(sample, k, spins, seed=5).values(awkward_runs) for k in range(draws)]
    found = evolve(sample, awkward_runs, engine=engine, spins=spins, draws=draws, seed=5)
    assert found.engine == engine
    assert found.mean == pytest.approx(np.mean(expected, axis=0), abs=1e-9)
    if draws == 2:
        assert found.error == pytest.approx(np.abs(expected[0] - expected[1]) / 2, abs=1e-9)


SEGMENTS = st.sampled_from(
    [Segment(25e-9), Segment(50e-9), Segment(0, 1.0, 0.5), Segment(20e-9, math.pi)]
    + [Segment(10e-9, math.pi / 2, k * math.pi / 2) for k in (0, 1, 2, 3, 0.37)]
)
STRETCHES = st.lists(SEGMENTS, max_size=25).map(tuple)
LOOPS = st.builds(Loop, STRETCHES, st.integers(0, 300))
DRIVES = st.lists(st.one_of(SEGMENTS, LOOPS), max_size=6).map(tuple)


@given(st.lists(DRIVES, min_size=1, max_size=3), STRETCHES)
def test_compression_and_sharing_change_nothing(reference, drives, prefix):
    sample = load_sample("pair")
    runs = [Run(prefix + a + b, (1, 0, 0), (0, 0.6, 0.8)) for a in drives for b in (drives[0], ())]
    assert evolve(sample, runs).mean == pytest.approx(reference(sample).values(runs), abs=1e-9)


@pytest.mark.parametrize(
    ("engine", "changes"),
    [
        ("exact", {}),
        ("exact", {"t1": 1e-5, "bath": {"strength": 3e5, "correlation_time": 1e-6}}),
        ("state-vector", {"signal": {"amplitude": 1e-5, "frequency": 3e6}}),
        ("dtwa", {"dephasing_time": 1e-5}),
        ("dtwa-average", {}),
    ],
)
def test_a_run_does_not_depend_on_its_company(awkward_runs, engine, changes):
    sample, options = DENSE.replace(**changes), {"engine": engine, "spins": 3, "draws": 2}
    alone = [evolve(sample, [run], **options).mean[0] for run in awkward_runs]
    assert evolve(sample, awkward_runs, **options).mean == pytest.approx(alone, abs=1e-9)


def test_a_billion_loops_follow_the_closed_form():
    spin, count = load_sample({"fields": ["1 Hz"]}), 10**9 + 7
    found = evolve(spin, [Run((Loop((Segment(0.3e-9),), count),), (1, 0, 0), (0, 1, 0))])
    assert found.mean[0] == pytest.approx(math.sin(math.tau * 0.3e-9 * count), abs=1e-6)


def _plan(runs):
    return matrix_program.make_plan(Tree(configure(DENSE, Numerics(spins=4)), runs), 16, axial=True)


def test_the_plan_multiplies_each_block_once_and_takes_powers(droid):
    body = cycle_drive(droid)
    once, often = (_plan([Run((Loop(body, count),), (1, 0, 0))]) for count in (1, 10**9))
    assert once.count(matrix_program.LEAF) == 2
    assert once.count(matrix_program.PRODUCT) < 28 < len(body) / 4
    assert len(often.operations) < len(once.operations) + 2 * 30


def test_a_flat_cycle_after_every_loop_costs_one_step_a_run(droid):
    body = cycle_drive(droid)
    runs = [Run((Loop(body, count), *body), (1, 0, 0)) for count in range(1, 101)]
    assert _plan(runs).count(matrix_program.APPLY) == 2 * len(runs)


@pytest.mark.parametrize("spins", [10, 12, 13, 18])
def test_large_states_agree_with_separate_clusters(reference, spins, monkeypatch):
    """Two trios, spread over the low and the high bits, among spins that they do not touch."""
    monkeypatch.setenv("NVPULSE_THREADS", "2")
    trio = load_sample("trio").replace(couplings=[[0, 1, 3e6], [0, 2, -8e6], [1, 2, 2e6]])
    fields, couplings = [0.0] * spins, []
    for places in ((0, spins - 1, 4), (spins - 2, 2, spins - 3)):
        for place, field in zip(places, trio.fields, strict=True):
            fields[place] = field
        couplings += [[places[i], places[j], value] for i, j, value in trio.couplings]
    runs = [Run((Segment(25e-9), Segment(10e-9, 1.5, 0.7)), (0.6, 0, 0.8), (0, 0.6, 0.8))]
    lone = reference(trio.replace(fields=[0], couplings=[])).values(runs)
    expected = (6 * reference(trio).values(runs) + (spins - 6) * lone) / spins
    found = evolve(trio.replace(fields=fields, couplings=couplings), runs, engine="state-vector")
    assert found.mean == pytest.approx(expected, abs=1e-10)
    assert found.error_bound == 2 * chebyshev.TOLERANCE


@pytest.mark.parametrize("segment", [Segment(10e-9, math.pi / 2, 1.0), Segment(3e-6), Segment(0)])
def test_the_stated_bound_holds_for_the_state(reference, segment):
    slow = reference(DENSE, spins=6)
    start = polarized(6, (0.6, 0, 0.8))
    propagator = chebyshev.Propagator(DENSE.draw(spins=6), DENSE.interaction)
    found = propagator.apply(propagator.series(*vars(segment).values(), 0), start)
    # QuTiP's first spin is the highest bit.
    expected = (slow.propagator((segment,)).full() @ start).reshape([2] * 6).T.ravel()
    assert np.linalg.norm(found - expected) < chebyshev.TOLERANCE


@pytest.mark.parametrize("kind", ["total", "local"])
def test_typicality_gives_the_infinite_temperature_trace(reference, kind):
    fields = [k * 3e5 for k in range(6)]
    couplings = [[i, j, 1e6 * (-1) ** j / (j - i) ** 2] for j in range(6) for i in range(j)]
    sample = load_sample({"fields": fields, "couplings": couplings})
    timed = load("xy4").timed("60 ns")
    slow = reference(sample)
    turned = slow.propagator(cycle_drive(timed) * 2)
    found = simulate(timed, sample, [0, 2], correlation=kind, draws=120)
    for axis, spins in zip("xyz", slow.spin, strict=True):
        watched = [sum(spins)] if kind == "total" else spins
        traces = [(turned.dag() * s * turned * s).tr().real / (s * s).tr().real for s in watched]
        assert found.polarization[axis][0] == pytest.approx(1)
        assert abs(found.polarization[axis][1] - np.mean(traces)) < 4 * found.error[axis][1] + 1e-9
        assert found.error[axis][1] < 0.03
    assert found.engine == "state-vector"


def test_dtwa_is_exact_for_any_number_of_isolated_pairs(droid):
    """Partners are found wherever they stand in the list."""
    couplings = [[i, 99 - i, "35 kHz"] for i in range(50)]
    many = load_sample({"fields": ["4 MHz"] * 50 + [0] * 50, "couplings": couplings})
    found, pair = simulate(droid, many, [3], draws=1), simulate(droid, "pair", [3])
    assert found.engine == "dtwa"
    for axis in "xyz":
        assert found.polarization[axis] == pytest.approx(pair.polarization[axis], abs=1e-9)


@pytest.mark.parametrize("engine", ["dtwa", "dtwa-average"])
def test_dtwa_follows_many_body_decay_that_pairs_alone_miss(engine):
    couplings = [[i, j, 2e4 * (1 + (i + 2 * j) % 3)] for j in range(7) for i in range(j)]
    sample = load_sample({"fields": [k * 5e4 for k in range(7)], "couplings": couplings})
    timed, cycles = load("xy8").timed(), [4, 8]
    exact = simulate(timed, sample, cycles)
    found = simulate(timed, sample, cycles, engine=engine, draws=40)
    assert exact.mean[-1] < 0.7
    for axis in "xyz":
        assert found.polarization[axis] == pytest.approx(exact.polarization[axis], abs=0.04)


def test_the_average_hamiltonian_is_the_limit_of_short_cycles():
    """A pair has no Wigner error, so what is left falls with the length of the cycle."""
    sample = load_sample("pair").replace(couplings=[[0, 1, 2e6]], rotation_error=0.002)
    errors = []
    for speed in (10, 100):
        body = cycle_drive(load("wahuha").timed(25e-9 / speed, 10e-9 / speed))
        runs = [Run((Segment(9e-9, 1.0, 0.4), Loop(body, 3 * speed)), read=r) for r in np.eye(3)]
        averaged = evolve(sample, runs, engine="dtwa-average", draws=1)
        errors.append(np.abs(averaged.mean - evolve(sample, runs).mean).max())
    assert errors[1] < errors[0] / 5 < 0.01


@pytest.mark.parametrize(
    ("changes", "spins", "engine"),
    [
        ({}, 10, "exact"),
        ({}, 11, "state-vector"),
        ({}, 22, "state-vector"),
        ({}, 23, "dtwa"),
        ({"t1": "1 ms"}, 4, "lindblad"),
        ({"t1": "1 ms"}, 5, "exact"),
        ({"t1": "1 ms", "signal": {"amplitude": "1 uT", "frequency": "1 MHz"}}, 2, "exact"),
        ({"dephasing_time": "1 ms"}, 8, "state-vector"),
    ],
)
def test_automatic_choice(changes, spins, engine):
    assert configure(DENSE.replace(**changes), Numerics(spins=spins)).engine == engine


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (Run((Segment(-1e-9),)), "no negative time"),
        (Run((Segment(1e-9, math.nan),)), "finite numbers"),
        (Run((Loop((Segment(1e-9),), -1),)), "whole number"),
        (Run((Loop((Segment(1e-9),), 1.5),)), "whole number"),
        (Run((Loop((Loop((Segment(1e-9),), 10**9),), 10**9),)), "fewer cycles"),
        (Run((), start=(0, 0, 2)), "length 1"),
        (Run((), read=(0, 1)), "three finite"),
        (Run((), detuning=math.inf), "finite number of Hz"),
    ],
)
def test_bad_runs_are_refused(run, message):
    with pytest.raises(InputError, match=message):
        evolve("pair", [run])


def test_what_does_not_fit_in_free_memory_is_refused(monkeypatch, droid):
    class Memory:
        available = 2e8

    monkeypatch.setattr("psutil.virtual_memory", Memory)
    with pytest.raises(InputError, match=r"200 MB is free\. Use engine=.state-vector"):
        simulate(droid, cycles=[2], spins=11, engine="exact")
    with pytest.raises(InputError, match=r"Use engine=.dtwa"):
        simulate(droid, cycles=[2], spins=22)

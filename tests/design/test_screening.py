"""The integer kernels against the general rule code, and the construction against brute force."""

from itertools import permutations, product

import numpy as np
import pytest

from nvpulse.design.kernels import rule_sums
from nvpulse.design.kernels.frame_codes import (
    SKIP,
    VECTORS,
    gap_lengths,
    to_frames,
    to_sequence,
    twists,
    whole_period,
)
from nvpulse.design.kernels.rng import stream
from nvpulse.design.kernels.screening import count_held
from nvpulse.design.searching.goals import Goal
from nvpulse.design.searching.known import to_walk
from nvpulse.design.searching.paper.candidates import Family
from nvpulse.design.searching.paper.funnel import BATCH, distinct, screen
from nvpulse.sequences import RULE_NAMES, Sequence, load
from nvpulse.simulators.executor import Executor
from nvpulse.theory import ZERO, check

PAPER = ("chirality", "parity", "disorder-disorder", "disorder-ising", "disorder-2")


def period_of(walk):
    return whole_period(walk, twists(walk[None])[0])


def holds(walk, rule, **options):
    return bool(count_held(walk[None], [rule], **options)[0])


@pytest.fixture(scope="module")
def periods(random_walk):
    """Free walks, which fail most rules, and candidates from every depth of the funnel."""
    rng = np.random.default_rng(0)
    walks = [random_walk(rng, int(gaps)) for gaps in rng.integers(2, 13, 60)]
    candidates = Family(24).random(2**19, stream(0))
    depth = count_held(candidates, PAPER, pulses=True)
    walks += [walk for level in range(6) for walk in candidates[depth == level][:8]]
    walks += list(Family(12, dipole=False).random(1280, stream(1))[::64])
    return [period_of(walk) for walk in walks]


def test_each_verdict_is_that_of_the_general_rule_code(periods):
    seen = set()
    for walk in periods:
        for name, rule in check(to_sequence(walk)).rules.items():
            assert holds(walk, name) == (rule.ideal < ZERO), name
            if rule.order == 0:
                both = max(rule.ideal, rule.finite) < ZERO
                assert holds(walk, name, pulses=True) == both, name
            seen.add((name, rule.holds))
    never_fail = {("parity", False), ("cross-terms", False)}
    assert seen == set(product(RULE_NAMES, (True, False))) - never_fail


def test_the_sums_are_the_ideal_residuals(periods):
    for walk in periods:
        rules, time = check(to_sequence(walk)).rules, len(walk) // 2
        charges, weights = np.zeros((2, len(walk)), dtype=np.int64)
        rule_sums.weigh(walk, gap_lengths(len(walk)), np.array([1, 1, 1, 0, 0]), charges, weights)
        found = {
            "disorder": np.divide(rule_sums.row_sums(walk, charges), time),
            "disorder-2": np.divide(rule_sums.second_order_sums(walk, charges), 2 * time**3),
        }
        for name, a, b in (
            ("disorder-disorder", charges, charges),
            ("disorder-ising", charges, weights),
            ("ising-ising", weights, weights),
        ):
            matrix = np.zeros((3, 3), dtype=np.int64)
            rule_sums.ordered_sums(walk, a, b, matrix)
            found[name] = matrix * (1 - np.eye(3)) / time**2
            if b is weights:
                found[name.split("-")[0] + "-heisenberg"] = matrix.sum(axis=1) / time**2
        for name, values in found.items():
            assert np.abs(values).max() == pytest.approx(rules[name].ideal, abs=1e-12), name


def test_with_pulses_the_verdict_is_that_of_the_papers_table(periods):
    rules = ("disorder-disorder", "disorder-ising", "ising-ising", "disorder-heisenberg")
    seen = set()
    for walk in periods[60:]:
        integrals = table_integrals(walk)
        for rule in rules:
            vanishes = np.abs(integrals[rule]).max() < 1e-6
            assert holds(walk, rule, pulses=True) == vanishes, rule
            seen.add((rule, vanishes))
    assert seen >= set(product(("disorder-ising", "disorder-heisenberg"), (True, False)))


def table_integrals(walk, tau=2.37, points=16):
    """W·T² with t90 = 1 by quadrature, with the first frame's leading ramp moved to the start."""
    frames, gaps = VECTORS[walk], gap_lengths(len(walk)) * tau
    angles = (np.arange(points) + 0.5) / points * np.pi / 2
    falling, rising = np.outer(np.cos(angles), np.ones(3)), np.outer(np.sin(angles), np.ones(3))
    rows = []
    for k, frame in enumerate(frames):
        following = frames[(k + 1) % len(frames)]
        rows += [
            [*frame, gaps[k]],
            *np.c_[falling * frame + rising * following, [1 / points] * points],
        ]
    rows = np.array(rows)
    # The last pulse comes first for its rising part, and stays last for its falling part.
    lead = np.c_[rising * frames[0], [1 / points] * points]
    rows[-points:, :3] = falling * frames[-1]
    f = np.vstack([lead[:, :3], rows[:, :3]])
    time = np.r_[lead[:, 3], rows[:, 3]][:, None]

    def wedge(a, b):
        a, b = a * time, b * time
        inner = a.T @ (np.cumsum(b, axis=0) - b / 2)
        whole = 2 * inner - np.outer(a.sum(axis=0), b.sum(axis=0))
        # The two parts of that pulse overlap in time, which moving one of them lost.
        return whole + overlap(a, b) - overlap(b, a).T

    def overlap(a, b):
        later = np.tril(np.ones((points, points)), -1) - np.triu(np.ones((points, points)), 1)
        return a[:points].T @ (later - 1) @ b[-points:]

    mixed, off_diagonal = wedge(f, f**2), 1 - np.eye(3)
    return {
        "disorder-disorder": wedge(f, f),
        "disorder-ising": mixed * off_diagonal,
        "ising-ising": wedge(f**2, f**2),
        "disorder-heisenberg": mixed.sum(axis=1),
    }


@pytest.mark.parametrize("name", ["droid-r2d2", "dirac2"])
def test_the_published_blocks_get_through_the_funnel(name):
    assert count_held(to_walk(load(name))[None, :48], PAPER, pulses=True, tunable=True)[0] == 5


def test_tunable_means_that_the_rules_survive_an_anisotropy(periods, random_walk):
    rules, outcomes = ("disorder-heisenberg", "ising-ising", "disorder-2"), set()
    rng = np.random.default_rng(4)
    short = (period_of(random_walk(rng, 5)) for _ in range(1000))
    by_luck = (w for w in short if holds(w, rules[0]) != holds(w, rules[0], tunable=True))
    for walk in [*periods[::4], next(by_luck)]:
        lengths = gap_lengths(len(walk)) * np.array([100, 137, 211])[walk % 3]
        stretched = check(Sequence.from_frames(to_frames(walk, lengths.tolist()))).rules
        for rule in rules:
            assert holds(walk, rule, tunable=True) == stretched[rule].holds
            outcomes.add((holds(walk, rule), stretched[rule].holds))
    assert outcomes == {(True, True), (True, False), (False, False)}


def test_the_quick_first_test_agrees_with_the_plain_one(random_walk):
    rng = np.random.default_rng(2)
    walks = np.array([random_walk(rng, 4) for _ in range(2000)])
    walks = np.vstack([np.tile(walks, 3), Family(12, dipole=False).random(20_000, stream(2))])
    for rules in (("chirality", "parity"), ("parity", "chirality")):
        # A first rule that always holds keeps the packed counters out of it.
        plain = count_held(walks, ("cross-terms", *rules), pulses=True) - 1
        assert set(plain) == {0, 1, 2}
        assert (count_held(walks, rules, pulses=True) == plain).all()


@pytest.mark.parametrize("family", [Family(24), Family(24, True, 4), Family(18, False, 2)])
def test_candidates_meet_the_rules_of_their_construction(family):
    walks = family.random(2000, stream(3))
    built_in = ["disorder", "ising"] + ["disorder-heisenberg"] * family.dipole
    assert (count_held(walks, built_in, pulses=True) == len(built_in)).all()
    assert (walks % 3 != np.roll(walks, 1, axis=1) % 3).all()
    assert (walks != SKIP).all()
    assert len(np.unique(walks, axis=0)) > 500
    if family.signal_gaps:
        signs = {2: [1, -1], 4: [1, -1, -1, 1]}[family.signal_gaps]
        assert (VECTORS[walks[:, ::2]].sum(axis=2) == np.resize(signs, family.gaps)).all()


def orbit(walk):
    """Every relabelling, start and direction, written out with matrices."""
    vectors = VECTORS[walk]
    images = set()
    for axes, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        codes = (vectors[:, axes] * signs @ [1, 2, 3]).tolist()
        for way in (codes, codes[:1] + codes[:0:-1]):
            images |= {tuple(way[cut:] + way[:cut]) for cut in range(0, len(way), 2)}
    return min(images)


@pytest.fixture(scope="module")
def all_twelve_gap_blocks():
    """Every row of six echo pairs from +z (+y) with full rows, by filtering all 16⁵ such rows."""
    leads = np.array([[2, 1]], dtype=np.int8)
    for _ in range(10):
        leads = np.c_[leads.repeat(6, axis=0), np.tile(np.arange(6, dtype=np.int8), len(leads))]
        leads = leads[leads[:, -1] % 3 != leads[:, -2] % 3]
    pairs = leads[leads[:, -1] % 3 != 2].reshape(-1, 6, 2)
    for axis in range(3):
        pairs = pairs[((pairs % 3 == axis).sum(axis=1) == 2).all(axis=1)]
    return VECTORS[np.concatenate([pairs, (pairs + 3) % 6], axis=2).reshape(-1, 24)]


@pytest.mark.parametrize(
    "rules", [("chirality",), ("chirality", "parity"), ("disorder-heisenberg",)]
)
def test_the_search_finds_exactly_what_brute_force_finds(all_twelve_gap_blocks, rules):
    frames = all_twelve_gap_blocks
    following, place = np.roll(frames, -1, axis=1), np.arange(24)[:, None]
    products = np.einsum("nka,nkb->nab", frames, following)
    residuals = {
        "chirality": np.cross(frames, following).sum(axis=1),
        "parity": (products + products.swapaxes(1, 2)).reshape(-1, 9),
        "disorder-heisenberg": np.hstack([(frames * place)[:, k::2].sum(axis=1) for k in (0, 1)]),
    }
    good = frames[~np.hstack([residuals[rule] for rule in rules]).any(axis=1)]
    codes = np.abs(good).argmax(axis=2) + 3 * (good.sum(axis=2) < 0)
    (sifted,) = screen(Goal(rules, rules), 12, 1, 0, Executor())
    survivors = sifted.examples[-1]
    assert len(codes) > 50
    assert sorted(survivors.tolist()) == sorted(codes.tolist())
    assert sorted(map(orbit, distinct(survivors))) == sorted(set(map(orbit, codes)))


def test_batches_add_up_to_the_number_asked_for():
    *_, sifted = screen(Goal(PAPER, ()), 24, BATCH + 1000, 0, Executor())
    assert sifted.counts[0] == BATCH + 1000
    assert sifted.counts == sorted(sifted.counts, reverse=True)
    assert (count_held(sifted.examples[1], PAPER, pulses=True) >= 1).all()

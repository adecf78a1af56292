"""Which engine serves a request, and with how many draws."""

from nvpulse.errors import InputError, quote, suggest
from nvpulse.simulators.spins.engines.job import Problem
from nvpulse.simulators.spins.sample import (
    LARGEST_SEED,
    MOST_DRAWS,
    MOST_SPINS,
    Sample,
    SampleLike,
    load_sample,
)
from nvpulse.units import whole_number

MOST_SPINS_OF = {
    "exact": 12,
    "lindblad": 6,
    "state-vector": 30,
    "dtwa": MOST_SPINS,
    "dtwa-average": MOST_SPINS,
}
CORRELATIONS = ("total", "local")


def configure(
    sample: SampleLike,
    engine: str,
    seed: int,
    spins: int | None,
    draws: int | None,
    correlation: str | None = None,
) -> Problem:
    """Check a request and fill in its defaults. The runs play no part, so they cannot sway it."""
    loaded = load_sample(sample)
    size = loaded.spin_count(spins)
    if correlation not in (None, *CORRELATIONS):
        hint = suggest(str(correlation), CORRELATIONS)
        raise InputError(f"Unknown correlation {quote(correlation)}. {hint}")
    if engine == "auto":
        engine = "state-vector" if correlation else automatic_engine(loaded, size)
    _check_engine(engine, loaded, size, correlation)
    count = loaded.draws if draws is None else whole_number(draws, "draws", 1, MOST_DRAWS)
    if not is_stochastic(loaded, engine, correlation):
        count = 1
    elif count is None:
        count = _default_draws(engine, size)
        # Draws take turns among the spins, and among the hyperfine lines.
        turns = size if correlation == "local" and loaded.fields else len(loaded.hyperfine_lines)
        count += -count % turns
    return Problem(
        loaded, engine, whole_number(seed, "seed", 0, LARGEST_SEED), size, count, correlation
    )


def automatic_engine(sample: Sample, spins: int) -> str:
    """The fastest engine that makes no approximation, as long as there is one."""
    if sample.relaxes and not (sample.bath or sample.signal) and spins <= 5 - sample.is_random:
        return "lindblad"
    if spins <= (7 if sample.is_noisy else 10):
        return "exact"
    return "state-vector" if spins <= 22 else "dtwa"


def is_stochastic(sample: Sample, engine: str, correlation: str | None) -> bool:
    """Whether two draws can give different values."""
    jumps = sample.relaxes and engine != "lindblad"
    return bool(sample.is_random or sample.bath or jumps or correlation or "dtwa" in engine)


def _check_engine(engine: str, sample: Sample, spins: int, correlation: str | None) -> None:
    if engine not in MOST_SPINS_OF:
        hint = suggest(str(engine), ["auto", *MOST_SPINS_OF])
        raise InputError(f"Unknown engine {quote(engine)}. {hint}")
    remedy = f"Use --engine {automatic_engine(sample, spins)}."
    if correlation and engine != "state-vector":
        raise InputError(f"The {engine} engine has no correlations. Use --engine state-vector.")
    if spins > MOST_SPINS_OF[engine]:
        raise InputError(
            f"{spins:,} spins cannot fit in memory with the {engine} engine, which takes up to "
            f"{MOST_SPINS_OF[engine]}. {'Use fewer spins.' if correlation else remedy}"
        )
    if engine == "lindblad" and (sample.bath or sample.signal):
        raise InputError(f"The lindblad engine takes no [bath] and no [signal]. {remedy}")
    if engine == "dtwa-average" and sample.is_noisy:
        raise InputError(
            "The dtwa-average engine takes no t1, dephasing_time, [bath] or [signal]. "
            "Use --engine dtwa."
        )


def _default_draws(engine: str, spins: int) -> int:
    """Fewer for more spins: each costs more, and averages over more surroundings."""
    if "dtwa" in engine:
        return min(max(800 // spins, 2), 200)
    if engine == "lindblad" and spins > 3:
        return 64 if spins == 4 else 4
    return max(200 >> max(spins - 6, 0), 2)

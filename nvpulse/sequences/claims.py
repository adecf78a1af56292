"""The names of the rules that a sequence can claim."""

from collections.abc import Iterable

from nvpulse.errors import InputError, quote, suggest

RULE_NAMES = (
    "disorder",
    "ising",
    "parity",
    "chirality",
    "disorder-disorder",
    "disorder-ising",
    "ising-ising",
    "disorder-heisenberg",
    "ising-heisenberg",
    "cross-terms",
    "disorder-2",
)


def rule_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """The named rules, from a list or comma-separated text, in the order of `RULE_NAMES`."""
    words = names.split(",") if isinstance(names, str) else names
    wanted = [word.strip().lower() for word in words if word.strip()]
    for name in wanted:
        if name not in RULE_NAMES:
            raise InputError(f"Unknown rule {quote(name)}. {suggest(name, RULE_NAMES)}")
    return tuple(name for name in RULE_NAMES if name in wanted)

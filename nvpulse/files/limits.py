"""How large and how deep a file may be. Each limit is checked before the work it guards."""

from typing import Any

from nvpulse.errors import InputError

LARGEST_FILE = 64 * 2**20
"""Bytes, both as stored and once unpacked."""
LARGEST_YAML = 2**18
DEEPEST_NESTING = 32
MOST_YAML_VALUES = 100_000
"""Counted with every alias written out."""
MOST_CELLS = 8_000_000
MOST_ROWS = 2**20
MOST_SHEETS = 200
MOST_PARTS = 1000
"""Members of an archive, or variables of a MATLAB file."""


def refuse_large(size: int, place: object, limit: int = LARGEST_FILE) -> None:
    if size > limit:
        shown = f"{limit // 2**20} MiB" if limit >= 2**20 else f"{limit // 2**10} KiB"
        raise InputError(f"{place} is over the limit of {shown}. Is it the right file?")


def refuse_many(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"it is over the limit of {limit:,} {what}. Is it the right file?")


def too_deep(place: object) -> InputError:
    return InputError(f"{place} is nested deeper than the limit of {DEEPEST_NESTING} levels.")


def refuse_deep(value: Any, place: object) -> None:
    level = [value]
    for _ in range(DEEPEST_NESTING + 1):
        groups = [item for item in level if isinstance(item, dict | list)]
        if not groups:
            return
        level = [item for g in groups for item in (g.values() if isinstance(g, dict) else g)]
    raise too_deep(place)

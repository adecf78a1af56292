"""Settings that can change what an instrument puts out, and what to do about those left behind.

A setting is either the program's, which the driver sets, or the lab's, like a skew that makes up
for a cable. A driver cannot tell a lab's deliberate value from the last user's leftover. So it
leaves harmless values alone, sets those that the bench file states, and refuses the rest.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from nvpulse.drivers.generator import Finding
from nvpulse.errors import InputError, quote, suggest
from nvpulse.files import fold_keys

State = float | str
"""A number, or a word as SCPI abbreviates it."""

_WORD = re.compile(r"[A-Za-z]{0,16}")


@dataclass(frozen=True)
class Expected:
    """The `value` that the setting `key` should have, to within `tolerance`.

    A setting of the lab's also has `harmless` values: the least and greatest, or a set of words.
    """

    key: str
    value: State
    tolerance: float = 0
    harmless: tuple[float, float] | frozenset[str] | None = None

    @property
    def is_the_labs(self) -> bool:
        return self.harmless is not None

    def accepts(self, found: State) -> bool:
        if isinstance(self.harmless, tuple):
            low, high = self.harmless
            return low - self.tolerance <= float(found) <= high + self.tolerance
        if isinstance(self.value, str):
            words = self.harmless or {self.value}
            return any(_is_same_word(word, str(found)) for word in words)
        return math.isclose(float(found), self.value, rel_tol=1e-9, abs_tol=self.tolerance)


def neutral(key: str, value: State = 0, tolerance: float = 0) -> Expected:
    """A setting of the lab's that has only one harmless value."""
    harmless = frozenset({value}) if isinstance(value, str) else (value, value)
    return Expected(key, value, tolerance, harmless)


def read_stated(table: object, known: Iterable[Expected]) -> dict[str, State]:
    """The `settings` of an instrument's `init`. Nothing but a number or a word gets through."""
    usual = {each.key: each.value for each in known if each.is_the_labs}
    if not isinstance(table, Mapping | None):
        raise InputError(f"init.settings: {quote(table)} is not a table of settings and values.")
    stated = {}
    for key, value in fold_keys(table or {}, usual).items():
        if key not in usual:
            raise InputError(f"init.settings: {quote(key)} is unknown. {suggest(str(key), usual)}")
        if (state := as_state(value, like=usual[key])) is None:
            kind = "word" if isinstance(usual[key], str) else "plain number"
            raise InputError(
                f"init.settings, {key}: {quote(value)} must be a {kind}, like {_shown(usual[key])}."
            )
        stated[key] = state
    return stated


def as_state(value: Any, *, like: State) -> State | None:
    """`value` as the same kind as `like`, or None if it is not of that kind."""
    if isinstance(like, str):
        word = str(value).strip('"')
        return (f'"{word}"' if like.startswith('"') else word) if _WORD.fullmatch(word) else None
    try:
        return number if math.isfinite(number := float(value)) else None
    except (TypeError, ValueError):
        return None


def with_stated(expected: Iterable[Expected], stated: Mapping[str, State]) -> list[Expected]:
    """A setting of the lab's whose value is stated becomes one that the driver sets."""
    return [
        replace(each, value=stated[each.key], harmless=None) if each.key in stated else each
        for each in expected
    ]


def leftovers(expected: Iterable[Expected], read: Callable[[str], State]) -> Finding:
    """Whether each of the lab's settings that is not stated has a harmless value."""
    found = {each: read(each.key) for each in expected if each.is_the_labs}
    wrong = {each: value for each, value in found.items() if not each.accepts(value)}
    if not wrong:
        return Finding("settings", True, "none left behind that would change the output")
    values = ", ".join(f"{each.key} is {_shown(value)}" for each, value in wrong.items())
    usual = ", ".join(f'"{each.key}": {_shown(each.value)}' for each in wrong)
    return Finding(
        "settings",
        False,
        f"{values}, which would change what comes out",
        f"Add `settings: {{{usual}}}` to its init in the bench file, or your own values",
    )


def _is_same_word(word: str, reply: str) -> bool:
    """Replies are short forms, like EFIX for EFIXed."""
    word, reply = (text.strip().strip('"').upper() for text in (word, reply))
    return word.startswith(reply) if reply else not word


def _shown(value: State) -> str:
    try:
        return f"{float(value):g}"
    except ValueError:
        return str(value).strip()

"""The board's processor: it executes the stored words once, and keeps loops as repeats."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import Literal, NamedTuple

from nvpulse.files import Schema
from nvpulse.timeline import Block, Item, repeated

CONTINUE, STOP, LOOP, END_LOOP, JSR, RTS, BRANCH, LONG_DELAY, WAIT = range(9)
OUTPUT_BITS = 21
LATENCY = 3
"""Ticks that every word takes on top of its delay field."""

_FEWEST_TICKS = 5
_MOST_STEPS = 3_000_000

Ending = Literal["restarts", "circles", "stops", "undefined"]
_Event = tuple[int, int] | Item | None
"""Ticks at an output mask, a finished loop, or a wait for a trigger."""


class Hardware(Schema):
    """What differs from board to board."""

    words: int = 4096
    min_ticks: int = 5
    max_ticks: int = 2**32 + 2
    repeats: int = 2**20
    loop_depth: int = 8
    call_depth: int = 8
    short_pulses: bool = True


class Stored(NamedTuple):
    """The fields in memory: LOOP counts from 1, and LONG_DELAY from 2."""

    flags: int
    opcode: int
    data: int
    delay: int


@dataclass(frozen=True)
class Trace:
    """Output masks, with a wait for a trigger between `bursts`.

    After them the program `restarts`, `circles` through some later part, `stops`, or does
    something `undefined` for the reason in `fault`. `ever_high` has each output that comes on,
    and `ever_low` each that goes off.
    """

    bursts: tuple[tuple[Item, ...], ...]
    ending: Ending
    ever_high: int
    ever_low: int
    last: int
    fault: str | None = None


class _UndefinedError(Exception):
    pass


@dataclass
class _OpenLoop:
    address: int
    count: int
    returns: tuple[int, ...]
    events: list[_Event] = field(default_factory=list)


def execute(memory: Mapping[int, Stored], limits: Hardware) -> Trace:
    return _executed(tuple(memory.items()), limits)


@lru_cache(maxsize=8)
def _executed(memory: tuple[tuple[int, Stored], ...], limits: Hardware) -> Trace:
    """A measurement starts the same program again for every reading."""
    return _Core(dict(memory), limits).run()


class _Core:
    def __init__(self, memory: Mapping[int, Stored], limits: Hardware) -> None:
        self._memory = memory
        self._limits = limits
        self._loops = [_OpenLoop(-1, 1, ())]  # the outermost stands for the program itself
        self._returns: tuple[int, ...] = ()
        self._ever_high = self._ever_low = self._last = self._steps = 0
        self._previous_ticks = 0

    def run(self) -> Trace:
        address: int | None = 0
        seen = set()
        targets = {0} | {word.data for word in self._memory.values() if word.opcode == BRANCH}
        try:
            while address is not None:
                if address in targets:  # only a BRANCH can bring a state back
                    state = (address, self._returns, *(loop.address for loop in self._loops[1:]))
                    if state in seen:
                        return self._trace("restarts" if state == (0, ()) else "circles")
                    seen.add(state)
                address = self._step(address)
        except _UndefinedError as error:
            return self._trace("undefined", f"word {address}: {error}")
        return self._trace("stops")

    def _step(self, address: int) -> int | None:
        """Play one word, and say which comes next."""
        self._spend(1)
        if (word := self._memory.get(address)) is None:
            raise _UndefinedError("it was never programmed")
        if word.opcode in (WAIT, STOP) and self._previous_ticks <= self._limits.min_ticks:
            raise _UndefinedError("WAIT and STOP must follow a word of over the minimum length")
        if word.opcode == STOP:
            return None
        if word.opcode in (LOOP, LONG_DELAY) and word.data >= self._limits.repeats:
            raise _UndefinedError("its count overflows the counter")
        if word.opcode == LOOP:
            if len(self._loops) > self._limits.loop_depth:
                raise _UndefinedError("the loop stack overflows")
            self._loops.append(_OpenLoop(address, word.data + 1, self._returns))
        elif word.opcode == WAIT:
            self._loops[-1].events.append(None)
        self._play(word)
        return self._next(address, word)

    def _play(self, word: Stored) -> None:
        ticks = word.delay + LATENCY
        if not _FEWEST_TICKS <= ticks <= self._limits.max_ticks:
            raise _UndefinedError(f"the counter cannot time {ticks} ticks")
        # Some boards need 6 or 7 (qudi), and SpinAPI does not check. They are taken to run late.
        ticks = max(ticks, self._limits.min_ticks)
        self._previous_ticks = ticks
        ticks *= word.data + 2 if word.opcode == LONG_DELAY else 1
        code, outputs = divmod(word.flags, 1 << OUTPUT_BITS)
        if code == 6 or (0 < code < 6 and not self._limits.short_pulses):
            raise _UndefinedError(f"this board has no short pulse of {code} ticks")
        high = ticks if code == 7 else code
        self._loops[-1].events += [(high, outputs), (ticks - high, 0)]
        self._ever_high |= outputs if high else 0
        self._last = outputs if high == ticks else 0
        self._ever_low |= ~self._last

    def _next(self, address: int, word: Stored) -> int:
        if word.opcode == END_LOOP:
            self._close_loop(word.data)
        elif word.opcode == JSR:
            if len(self._returns) == self._limits.call_depth:
                raise _UndefinedError("the call stack overflows")
            self._returns += (address + 1,)
        elif word.opcode == RTS:
            if not self._returns:
                raise _UndefinedError("it returns from no call")
            back, self._returns = self._returns[-1], self._returns[:-1]
            return back
        return word.data if word.opcode in (JSR, BRANCH) else address + 1

    def _close_loop(self, address: int) -> None:
        loop = self._loops[-1]
        if (loop.address, loop.returns) != (address, self._returns):
            raise _UndefinedError("it closes no open loop")
        if None in loop.events:
            self._spend(len(loop.events) * loop.count)
            passes = loop.events * loop.count
        else:
            passes = list(repeated(_items(loop.events), loop.count))
        self._loops.pop()
        self._loops[-1].events += passes

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise _UndefinedError(f"the emulator follows at most {_MOST_STEPS:,} words")

    def _trace(self, ending: Ending, fault: str | None = None) -> Trace:
        bursts: list[list[_Event]] = [[]]
        for event in (event for loop in self._loops for event in loop.events):
            if event is None:
                bursts.append([])
            else:
                bursts[-1].append(event)
        played = tuple(tuple(_items(burst)) for burst in bursts)
        return Trace(played, ending, self._ever_high, self._ever_low, self._last, fault)


def _items(events: Sequence[_Event]) -> Iterator[Item]:
    for are_runs, group in groupby(events, lambda event: isinstance(event, tuple)):
        if are_runs:
            ticks, masks = zip(*(run for run in group if isinstance(run, tuple)), strict=True)
            yield Block.of(ticks, [masks])
        else:
            yield from (item for item in group if isinstance(item, Item))

"""Timing a board against the computer's clock, since it can report neither its own clock nor its
shortest word. The program that is timed holds one level throughout."""

import math
from typing import Protocol

from nvpulse.drivers.generator import Finding
from nvpulse.drivers.pulseblaster.connection import Connection
from nvpulse.drivers.pulseblaster.words import Board, Opcode, Word
from nvpulse.units import format_frequency

SURE_TICKS = 7
"""Every board plays a word of this length. Some cannot play 5 or 6 (qudi's driver)."""

# The errors to be found are at least 1/6. A longer trial is needed only after an unclear one.
_TOLERANCE = 0.08
_TRIAL_SECONDS = (0.005, 0.03, 0.15, 0.75)
_SLOWEST = 6  # times the stated length, as for a board at 100 MHz that is said to run at 500
_LAST_TICKS = 50  # the word before a STOP must be longer than the shortest


class Timer(Protocol):
    """The module `time`, or an emulator's virtual clock."""

    def perf_counter(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


def time_words(connection: Connection, board: Board, word: Word, time: Timer) -> Finding:
    """Whether many such words take as long as they should. One that cannot tell has a remedy, but
    passes."""
    is_short = word.ticks < SURE_TICKS
    name = "shortest word" if is_short else "clock"
    claim = f"{word.ticks} ticks" if is_short else format_frequency(board.clock)
    for seconds in _TRIAL_SECONDS:
        least, most = _trial(connection, board, word, seconds, time)
        if least > 1 - _TOLERANCE and most < 1 + _TOLERANCE:
            return Finding(name, True, f"{claim}, timed to within {_TOLERANCE:.0%}")
        if seconds > _TRIAL_SECONDS[0] and least > _SLOWEST - 1:
            break  # it never ends
    # A board that never says "stopped" may lack that status, unless it did for longer words.
    is_wrong = most < 1 - _TOLERANCE or (least > 1 + _TOLERANCE and (is_short or most < math.inf))
    if not is_wrong:
        return Finding(name, True, f"{claim} could not be confirmed", "Check it on an oscilloscope")
    ratio = least if most == math.inf else (least + most) / 2
    if is_short:
        ticks = min(max(round(word.ticks * ratio), word.ticks + 1), SURE_TICKS)
        found = f"words of {claim} take {ratio:.2f} times as long as they should"
        return Finding(name, False, found, f"Set init.limits.min_ticks to {ticks}")
    found = f"it runs at about {float(board.clock) / ratio / 1e6:.0f} MHz, not {claim}"
    return Finding(name, False, found, "Set init.clock to what is printed on its oscillator")


def _trial(
    connection: Connection, board: Board, word: Word, seconds: float, time: Timer
) -> tuple[float, float]:
    """The least and the most that the run can have taken, as multiples of its stated length.

    A busy computer only widens these bounds.
    """
    words, ticks = _dark_run(word, seconds * float(board.clock), board)
    stated = float(ticks / board.clock)
    connection.program(words, lambda done, total: None)
    before = time.perf_counter()
    connection.start()
    after = seen_running = time.perf_counter()
    time.sleep(0.7 * stated)
    while (asked := time.perf_counter()) < after + _SLOWEST * stated:
        if connection.status() != "running":
            return (seen_running - after) / stated, (time.perf_counter() - before) / stated
        seen_running = asked
        time.sleep(stated / 200)
    return (seen_running - after) / stated, math.inf


def _dark_run(word: Word, ticks: float, board: Board) -> tuple[list[Word], int]:
    """One loop of about so many `ticks` that ends in a STOP, and its exact length."""
    length = min(
        max(2, math.ceil(ticks / word.ticks / board.limits.repeats)), board.limits.words - 2
    )
    count = min(max(round(ticks / word.ticks / length), 1), board.limits.repeats)
    loop = [word.doing(Opcode.LOOP, count), *[word] * (length - 2), word.doing(Opcode.END_LOOP)]
    last = Word(word.flags, _LAST_TICKS)
    return [*loop, last, last.doing(Opcode.STOP)], count * length * word.ticks + _LAST_TICKS

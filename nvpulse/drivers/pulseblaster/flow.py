"""Following a program once, since a board that leaves it or overflows a stack says nothing."""

from collections.abc import Sequence
from functools import cache
from typing import NoReturn

from nvpulse.drivers.pulseblaster.words import BlasterLimits, Opcode, Word
from nvpulse.errors import LimitError, Violation


def check_flow(words: Sequence[Word], limits: BlasterLimits) -> None:
    """Raise `LimitError` at the first word where the board would go astray."""

    @cache
    def returns(address: int, outer_loops: int, calls: int) -> bool:
        loops: tuple[int, ...] = ()
        seen = set()
        while (address, loops) not in seen:
            seen.add((address, loops))
            if address == len(words):
                _refuse(address - 1, "the board would run on past it", "End with BRANCH or STOP")
            _, _, opcode, data = words[address]
            match opcode:
                case Opcode.LOOP:
                    loops += (address,)
                    _require_depth(address, "loops", outer_loops + len(loops), limits.loop_depth)
                case Opcode.END_LOOP if loops[-1:] != (data,):
                    _refuse(address, "it closes no open loop", "Give it the address of its LOOP")
                case Opcode.END_LOOP:
                    loops = loops[:-1]
                case Opcode.JSR:
                    _require_depth(address, "calls", calls + 1, limits.call_depth)
                    if not returns(data, outer_loops + len(loops), calls + 1):
                        return False
                case Opcode.RTS if loops or not calls:
                    problem = "it returns from an open loop, or from no call"
                    _refuse(address, problem, "Reach it by JSR, and close each loop before it")
                case Opcode.RTS | Opcode.STOP:
                    return opcode == Opcode.RTS
            address = data if opcode == Opcode.BRANCH else address + 1
        return False

    returns(0, 0, 0)


def _require_depth(address: int, what: str, depth: int, most: int) -> None:
    if depth > most:
        _refuse(address, f"it makes {depth} nested {what}", f"Nest at most {most}")


def _refuse(address: int, problem: str, remedy: str) -> NoReturn:
    raise LimitError([Violation(f"instruction {address}", "flow", problem, remedy)])

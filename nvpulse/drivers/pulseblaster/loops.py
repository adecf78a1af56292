"""Loops and long levels in the shapes that the board can count.

Every opcode rides on a word that plays an interval of its own. So a loop must begin and end with
two plain words, and two loops can share neither.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from nvpulse.drivers.pulseblaster.words import ON, BlasterLimits, Opcode, Word, is_miscounted


@dataclass(frozen=True)
class Loop:
    """A body of one word is a LONG_DELAY, which takes no level of the loop stack."""

    body: "Nodes"
    count: int

    @cached_property
    def depth(self) -> int:
        return 0 if len(self.body) == 1 else 1 + loop_depth(self.body)


Nodes = tuple[Word | Loop, ...]


def loop_depth(nodes: Nodes) -> int:
    return max((node.depth for node in nodes if isinstance(node, Loop)), default=0)


def hold(outputs: int, ticks: int, limits: BlasterLimits) -> Nodes:
    """One level for no time, or for any time from the shortest word up."""
    flags = ON | outputs
    if ticks <= limits.max_ticks and not is_miscounted(ticks):
        return (Word(flags, ticks),) if ticks else ()
    unit = limits.max_ticks - is_miscounted(limits.max_ticks)
    if count := (ticks - limits.min_ticks) // unit:
        bulk = loop((Word(flags, unit),), count, limits)
        return bulk + hold(outputs, ticks - count * unit, limits)
    return (Word(flags, limits.min_ticks), *hold(outputs, ticks - limits.min_ticks, limits))


def loop(body: Nodes, count: int, limits: BlasterLimits) -> Nodes:
    """`body`, `count` times, nested where one counter is too small."""
    if count < 2 or not body:
        return body * count
    if count > limits.repeats:
        groups, rest = divmod(count, limits.repeats)
        return loop(loop(body, limits.repeats, limits), groups, limits) + loop(body, rest, limits)
    if isinstance(first := body[0], Loop):
        body = first.body + loop(first.body, first.count - 1, limits) + body[1:]
    elif len(body) == 1 and first.flags < ON:
        # A LONG_DELAY would play a short pulse once, not on every count.
        return loop(body * 2, count // 2, limits) + body * (count % 2)
    return (Loop(_ending_plainly(body, limits), count),)


def endless(nodes: Nodes, limits: BlasterLimits) -> list[Word]:
    """The words that play `nodes` over and over. No END_LOOP has its address yet."""
    *words, last = _flattened(_ending_plainly(nodes, limits))
    return [*words, last.doing(Opcode.BRANCH)]


def _ending_plainly(nodes: Nodes, limits: BlasterLimits) -> Nodes:
    if isinstance(last := nodes[-1], Loop):
        return nodes[:-1] + loop(last.body, last.count - 1, limits) + last.body
    return nodes


def _flattened(nodes: Iterable[Word | Loop]) -> Iterator[Word]:
    for node in nodes:
        if isinstance(node, Word):
            yield node
            continue
        first, *others = _flattened(node.body)
        if others:
            yield first.doing(Opcode.LOOP, node.count)
            yield from others[:-1]
            yield others[-1].doing(Opcode.END_LOOP)
        else:
            yield first.doing(Opcode.LONG_DELAY, node.count)

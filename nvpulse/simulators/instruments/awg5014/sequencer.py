"""The AWG5014C's waveform list and sequence, and its choice between two sequencers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from nvpulse.files import Schema
from nvpulse.simulators.instruments.awg5014.reader import Element
from nvpulse.timeline import Block


class Limits(Schema):
    min_points: int = 250
    memory_points: int = 16_200_000
    waveforms: int = 16_200
    steps: int = 8000
    repeats: int = 65_536


@dataclass
class Sequencer:
    limits: Mapping[str, int]
    waveforms: dict[str, Block] = field(default_factory=dict)
    lines: list[Element] = field(default_factory=list)

    @property
    def is_software(self) -> bool:
        """One short waveform is enough, and the instrument reports no error."""
        names = {name for line in self.lines for name in line.names.values()}
        used = (self.waveforms[name] for name in names & self.waveforms.keys())
        return any(wave.length < self.limits["min_points"] for wave in used)

    def refusals(self) -> Iterator[str]:
        """Why this could not be loaded."""
        if len(self.lines) > self.limits["steps"]:
            yield f"a sequence of {len(self.lines)} elements"
        if len(self.waveforms) > self.limits["waveforms"]:
            yield f"{len(self.waveforms)} waveforms"
        for number, line in enumerate(self.lines, start=1):
            if not 1 <= line.count <= self.limits["repeats"]:
                yield f"element {number} has {line.count} repeats"
            if not 1 <= line.go_to <= len(self.lines):
                yield f"element {number} goes to {line.go_to}"

    def can_play(self, channel: int) -> bool:
        """If not, the channel stays off when told to switch on."""
        names = [line.names.get(channel, "") for line in self.lines]
        if not names or not self.waveforms.keys() >= set(names):
            return False
        if any(len(self._lengths(line)) != 1 for line in self.lines):
            return False
        if not self.is_software:
            points = sum(self.waveforms[name].length for name in set(names))
            return points <= self.limits["memory_points"]
        # The software sequencer unrolls everything into one waveform.
        return (
            sum(line.count * max(self._lengths(line)) for line in self.lines)
            <= self.limits["memory_points"]
            and not any(line.jumps for line in self.lines)
            and not any(line.waits for line in self.lines[1:])
            and not any(line.goes or line.infinite for line in self.lines[:-1])
        )

    def one_pass(self) -> tuple[list[Element], bool]:
        """The lines in playing order until one recurs, and whether it all starts again."""
        order: list[int] = []
        unplayed = set(range(1, len(self.lines) + 1))
        number = 1
        while number in unplayed:
            unplayed.remove(number)
            order.append(number)
            line = self.lines[number - 1]
            if not line.infinite:
                number = line.go_to if line.goes else number + 1
        return [self.lines[each - 1] for each in order], number == 1

    def _lengths(self, line: Element) -> set[int]:
        return {self.waveforms[n].length for n in line.names.values() if n in self.waveforms}

"""One board: its memory, its run state, and the levels that a stop leaves behind."""

from nvpulse.simulators.instruments.pulseblaster.core import Hardware, Stored, Trace, execute

_STOPPED, _RESET, _RUNNING, _WAITING = 1, 2, 4, 8


class Board:
    """No time passes here: a started program is at once at its next WAIT, or at its end.

    Firmware that `holds_outputs` keeps its levels when it is stopped. The stop is then taken to
    come at the worst moment for each output.
    """

    def __init__(self, limits: Hardware) -> None:
        self.limits = limits
        self.memory: dict[int, Stored] = {}
        self.holds_outputs = True
        self.trace: Trace | None = None
        self._triggers = 0
        self._held = 0

    @property
    def status(self) -> int:
        if self.trace is None:
            return _RESET
        waits = len(self.trace.bursts) - 1
        if self._triggers < waits or (waits and self.trace.ending == "restarts"):
            return _WAITING
        return _STOPPED if self.trace.ending == "stops" else _RUNNING

    @property
    def high(self) -> int:
        """The outputs that are on now, or that the running program switches on."""
        if self.trace is None:
            return self._held
        if self.trace.ending == "undefined":
            return -1
        if self.status == _STOPPED:
            return self.trace.last if self.holds_outputs else 0
        return self.trace.ever_high

    def store(self, address: int, word: Stored) -> None:
        self.memory[address % self.limits.words] = word  # the address counter wraps

    def reset(self) -> None:
        self._held = self.high if self.holds_outputs else 0
        self.trace = None

    def trigger(self) -> None:
        """By software or at the input. After a STOP, the board needs a reset first."""
        if self.trace is None:
            self.trace, self._triggers = execute(self.memory, self.limits), 0
        else:
            self._triggers += 1

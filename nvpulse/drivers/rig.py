"""A connected bench: loading, starting and stopping, and a safe state after any fault."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from types import TracebackType
from typing import Any, ClassVar, Self

from qcodes.parameters import ParameterBase

from nvpulse.drivers.bench_file import BenchFile
from nvpulse.drivers.build import Build
from nvpulse.drivers.generator import PulseGenerator
from nvpulse.drivers.opening import Opener
from nvpulse.drivers.ownership import Ownership, Stopped
from nvpulse.drivers.sources.control import SourceControl
from nvpulse.errors import InputError, InstrumentError
from nvpulse.types import Progress

_log = logging.getLogger("nvpulse")
_WATCH = 0.05  # seconds between two looks for a request to stop


@dataclass(frozen=True)
class Switch:
    """One step in making a bench safe: `off` acts on `instrument`, which messages call `label`."""

    instrument: str
    label: str
    off: Callable[[], object]


class Rig:
    """The open instruments of a bench, in a QCoDeS `station`.

    While it is open, no other process can open the same instruments through nvpulse, and
    `nvpulse stop` switches them off. Leaving its `with` block closes what it opened. A started
    program plays on, unless the block ends in an exception. An instrument that is already open
    under the same name is used as it is, unless it is another bench's; this one's name then gets a
    number.

    Args:
        bench: The bench to open. `Bench.connect` passes itself.
        prefix: Goes before each instrument's QCoDeS name.

    Examples:
        >>> with nv.emulate(sample="pair") as lab:
        ...     list(lab.rig.generators)
        ['awg']
    """

    needs_owner: ClassVar[bool] = True
    on_progress: Progress | None = None
    """Told how far a slow simulation of the present reading has come."""

    def __init__(self, bench: BenchFile, *, prefix: str = "") -> None:
        self.bench = bench
        self._opener = Opener(bench, prefix)
        self.station = self._opener.station
        self.instruments: dict[str, Any] = {}
        self.generators: dict[str, PulseGenerator] = {}
        self.source: SourceControl | None = None
        self.loaded: Build | None = None
        self._made_safe_after: BaseException | None = None
        self._talking, self._closed = threading.RLock(), threading.Event()
        self._ownership = Ownership(self._opener.identities() if self.needs_owner else {})
        try:
            self._open()
        except BaseException:
            self.close()
            raise
        if self._ownership.holds_any:
            threading.Thread(target=self._answer_stop, name="nvpulse stop", daemon=True).start()

    @property
    def notes(self) -> tuple[str, ...]:
        """What the instruments have given reason to tell the operator."""
        return tuple(self.source.notes) if self.source else ()

    def parameter(self, path: str) -> ParameterBase:
        """The QCoDeS parameter that the bench file calls `path`, like "mw.frequency"."""
        name, *attributes = path.split(".")
        instrument = self.instruments.get(name)
        found = reduce(lambda at, key: getattr(at, key, None), attributes, instrument)
        if not isinstance(found, ParameterBase):
            raise InputError(f"{self.bench.path}: {path} is not a QCoDeS parameter.")
        return found

    def load(self, build: Build, *, verify: bool = True, progress: Progress | None = None) -> bool:
        """Load `build` with the outputs off, and set the source. False if nothing needed sending.

        With `verify`, the program is read back. `progress(done, total)` follows the upload.
        """

        def sending(done: float, total: float) -> None:
            self.obey_stop()
            if progress:
                progress(done, total)

        self.loaded = None
        sent, told = False, len(self.notes)
        with self._acting("The upload"):
            self.obey_stop()
            self._switch_off()
            for name, generator in self.generators.items():
                upload = build.uploads[name]
                if generator.holds(upload):
                    continue
                generator.load(upload, sending)
                sent = True
                if verify and not generator.holds(upload):
                    raise InstrumentError(f"what {name} reads back differs from what was sent")
            if self.source:
                self.source.prepare(build.program.power)
                self.tune(float(self.bench.settings.calibration.resonance))
            self.loaded = build
        for note in self.notes[told:]:
            _log.warning("%s", note)
        return sent

    def tune(self, frequency: float) -> None:
        """Drive the spins at `frequency` Hz: the source is set one intermediate frequency below."""
        if not self.source:
            raise InputError(f"{self.bench.path} names no `source`, so no frequency can be set.")
        with self._acting("Setting the frequency"):
            self.source.tune(frequency - float(self.bench.settings.intermediate_frequency))

    def start(self) -> None:
        """Switch on and play the loaded program from its first shot, over and over."""
        with self._acting("Starting"):
            self.obey_stop()
            if self.loaded is not None:
                if self.source:
                    self.source.switch(on=True)
                for generator in self.generators.values():
                    generator.start()
                return
        raise InstrumentError("No program is fully loaded, so nothing was started.")

    def check(self) -> None:
        """Raise unless all has gone well since `start`, as far as the instruments can tell.

        That is no gap, underflow or error, the same program, and the source as it was set. It
        switches nothing off by itself: call it inside `guarded`.
        """
        with self._talking:
            self.obey_stop()
            for generator in self.generators.values():
                generator.check_playing()
            if self.source:
                self.source.check()

    def stop(self) -> None:
        """Switch microwave and laser off. The program stays loaded."""
        with self._acting("Stopping"):
            self._switch_off()

    def obey_stop(self) -> None:
        """Raise, once, if `nvpulse stop` has been called. Long work calls this often."""
        if who := self._ownership.take_request():
            raise Stopped(f"This was ended by `nvpulse stop` ({who}).")

    @contextlib.contextmanager
    def guarded(self, action: str) -> Iterator[None]:
        """After any fault or Ctrl-C in `action`, switch off and say whether that is confirmed."""
        try:
            yield
        except BaseException as error:
            if error is self._made_safe_after:
                raise
            outcome = self._recover()
            if not isinstance(error, Exception):
                self._made_safe_after = error
                _log.warning("%s was interrupted. %s", action, outcome)
                raise
            cause = str(error).rstrip(".") or type(error).__name__
            self._made_safe_after = self._stopped(error, outcome) or InstrumentError(
                f"{action} failed: {cause}. {outcome}"
            )
            raise self._made_safe_after from error

    @contextlib.contextmanager
    def reserved(self, is_reserved: bool = True) -> Iterator[None]:
        """While it `is_reserved`, this process's other rigs may not use the same instruments."""
        self._ownership.require_unshared()
        before, self._ownership.is_measuring = self._ownership.is_measuring, is_reserved
        try:
            yield
        finally:
            self._ownership.is_measuring = before

    def close(self) -> None:
        """Close the instruments that this rig opened, and leave them to others."""
        with self._talking:
            self._closed.set()
            self._opener.close()
            self._ownership.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            if error is not None and error is not self._made_safe_after and self.loaded:
                _log.warning("Stopped early. %s", self._recover())
        finally:
            self.close()

    def _open(self) -> None:
        for name in self._opener.entries:
            self._open_instrument(name)
        self.generators = {name: self.generators[name] for name in self.bench.generators}
        if self.bench.settings.source:
            self.source = SourceControl(self.bench.settings, self.parameter)

    def _open_instrument(self, name: str) -> None:
        self.instruments[name] = self._opener.open(name, self._extra_init(name))
        if name in self.bench.generators:
            self.generators[name] = self.instruments[name]
            self.generators[name].safe_high = self.bench.safe_high(name)

    def _extra_init(self, name: str) -> Mapping[str, Any]:
        """Constructor arguments that a Station file cannot hold."""
        return {}

    @contextlib.contextmanager
    def _acting(self, action: str) -> Iterator[None]:
        # Outside the guard, or the refusal would switch off the measurement that it protects.
        self._ownership.require_unshared()
        with self._talking, self.guarded(action):
            yield

    def _switch_off(self) -> None:
        # The source goes first: a generator that freezes on stopping may hold the switch open.
        if self.source:
            self.source.switch(on=False)
        for generator in reversed(self.generators.values()):
            generator.make_safe()

    def _switches(self, *, with_field: bool = False) -> Iterator[Switch]:
        """In the order of `_switch_off`, each able to follow a fault."""
        settings = self.bench.settings
        if settings.source and settings.source.output:
            name = settings.source.output.partition(".")[0]
            yield Switch(name, "the microwave source", self._source_off)
        for name in reversed(self.bench.generators):
            yield Switch(name, name, partial(self._force_safe, name))
        if with_field and (field := settings.test_field):
            name = field.amplitude.partition(".")[0]
            yield Switch(name, "the test field", lambda: self.parameter(field.amplitude).set(0.0))

    def _source_off(self) -> None:
        assert self.source is not None
        self.source.make_safe()

    def _force_safe(self, name: str) -> None:
        self.generators[name].reconnect()
        self.generators[name].make_safe()

    def _recover(self) -> str:
        with self._talking:
            self.loaded = None
            unconfirmed = [switch.label for switch in self._switches() if not _works(switch)]
        return safety_verdict(self.bench, unconfirmed)

    def _stopped(self, error: Exception, outcome: str) -> Stopped | None:
        """Whatever fails after `nvpulse stop` has failed because of it."""
        try:
            self.obey_stop()
        except Stopped as stopped:
            error = stopped
        return Stopped(f"{error} {outcome}") if isinstance(error, Stopped) else None

    def _answer_stop(self) -> None:
        """Switch off for another process, which may be unable to connect while this one is."""
        while not self._closed.wait(_WATCH):
            if self._ownership.has_unanswered():
                with self._talking:
                    if not self._closed.is_set():
                        switches = self._switches(with_field=True)
                        results = [(switch.instrument, _works(switch)) for switch in switches]
                        failed = {name for name, works in results if not works}
                        self._ownership.answer({name: name not in failed for name, _ in results})


def safety_verdict(bench: BenchFile, unconfirmed: list[str]) -> str:
    """What the operator may rely on, after trying to switch off all but the `unconfirmed`."""
    if unconfirmed:
        return (
            f"Switching off could NOT be confirmed for {' and '.join(unconfirmed)}: "
            "microwave and laser may still be on. Check them by hand."
        )
    if unheld := unheld_lines(bench):
        return (
            f"The program is stopped, but {' and '.join(unheld)} cannot be held high, so what "
            "these active-low lines switch may be ON. Check it by hand."
        )
    return "Microwave and laser are switched off."


def unheld_lines(bench: BenchFile) -> list[str]:
    """The active-low ports of instruments whose outputs fall when they stop."""
    rate = bench.settings.sample_rate
    return [
        f"{name}.{port}"
        for name in bench.generators
        for port in sorted(bench.safe_high(name))
        if bench.driver(name).capabilities(rate, bench.instruments[name].init).cannot_rest_high
    ]


def _works(switch: Switch) -> bool:
    try:
        switch.off()
    except (Exception, KeyboardInterrupt):
        return False
    return True

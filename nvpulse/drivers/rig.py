"""A connected bench: loading, starting and stopping, and a safe state after any fault."""

import contextlib
import itertools
import json
import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from types import TracebackType
from typing import Any, Self
from weakref import WeakKeyDictionary

from qcodes.instrument import Instrument
from qcodes.parameters import ParameterBase
from qcodes.station import Station

from nvpulse.drivers.bench import SETUP_TYPE, Bench, Entry, references
from nvpulse.drivers.build import Build
from nvpulse.drivers.generator import PulseGenerator
from nvpulse.errors import InputError, InstrumentError, NvpulseError
from nvpulse.types import Progress

_log = logging.getLogger("nvpulse")
_opened_from: WeakKeyDictionary[Instrument, Entry] = WeakKeyDictionary()
# Drivers differ in whether they take a number, a truth value or a word.
_ON, _OFF = (1, True, "on", "ON", "On", "1"), (0, False, "off", "OFF", "Off", "0")


class Rig:
    """The open instruments of a bench, in a QCoDeS `station`.

    Leaving its `with` block closes what it opened. A started program plays on, unless the block
    ends in an exception. An instrument that is already open under the same name is used as it is,
    unless it is another bench's; this one's name then gets a number. `prefix` goes before each.
    """

    def __init__(self, bench: Bench, *, prefix: str = "") -> None:
        self.bench = bench
        self.station = Station(default=False, use_monitor=False, update_snapshot=False)
        self.instruments: dict[str, Any] = {}
        self.generators: dict[str, PulseGenerator] = {}
        self.loaded: Build | None = None
        self._source: dict[str, ParameterBase] = {}
        self._opened: list[Instrument] = []
        self._made_safe_after: BaseException | None = None
        try:
            self._open(prefix)
        except BaseException:
            self.close()
            raise

    def parameter(self, path: str) -> ParameterBase:
        """The QCoDeS parameter that the bench file calls `instrument.parameter`."""
        name, *attributes = path.split(".")
        found = reduce(lambda at, key: getattr(at, key, None), attributes, self.instruments[name])
        if not isinstance(found, ParameterBase):
            raise InputError(f"{self.bench.path}: {path} is not a QCoDeS parameter.")
        return found

    def load(self, build: Build, *, verify: bool = True, progress: Progress | None = None) -> bool:
        """Load with the outputs off, and set the source. False if nothing needed sending."""
        self.loaded = None
        sent = False
        with self.guarded("The upload"):
            self._switch_off()
            for name, generator in self.generators.items():
                upload = build.uploads[name]
                if generator.holds(upload):
                    continue
                generator.load(upload, progress or (lambda done, total: None))
                sent = True
                if verify and not generator.holds(upload):
                    raise InstrumentError(f"what {name} reads back differs from what was sent")
            if self._source:
                self._source["power"].set(build.program.power)
                self.tune(float(self.bench.settings.calibration.resonance))
        self.loaded = build
        return sent

    def tune(self, frequency: float) -> None:
        """Drive the spins at `frequency` Hz: the source is set one intermediate frequency below."""
        if not self._source:
            raise InputError(f"{self.bench.path} names no `source`, so no frequency can be set.")
        with self.guarded("Setting the frequency"):
            self._source["frequency"].set(
                frequency - float(self.bench.settings.intermediate_frequency)
            )

    def start(self) -> None:
        """Switch on and play the loaded program from its first shot, over and over."""
        if self.loaded is None:
            raise InstrumentError("No program is fully loaded, so nothing was started.")
        with self.guarded("Starting"):
            self._switch_source(on=True)
            for generator in self.generators.values():
                generator.start()

    def stop(self) -> None:
        """Switch microwave and laser off. The program stays loaded."""
        with self.guarded("Stopping"):
            self._switch_off()

    @contextlib.contextmanager
    def guarded(self, action: str) -> Iterator[None]:
        """After any fault or Ctrl-C inside, switch off and say whether that is confirmed."""
        try:
            yield
        except BaseException as error:
            if error is self._made_safe_after:
                raise
            outcome = self._recover()
            if isinstance(error, Exception):
                cause = str(error).rstrip(".") or type(error).__name__
                self._made_safe_after = InstrumentError(f"{action} failed: {cause}. {outcome}")
                raise self._made_safe_after from error
            self._made_safe_after = error
            _log.warning("%s was interrupted. %s", action, outcome)
            raise

    def close(self) -> None:
        while self._opened:
            with contextlib.suppress(Exception):  # a dead connection cannot be closed politely
                self._opened.pop().close()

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

    def _open(self, prefix: str) -> None:
        bench = self.bench
        used = {path.partition(".")[0] for path in references(bench.settings).values()}
        entries = {
            name: entry
            for name, entry in bench.instruments.items()
            if name in used or entry.type == SETUP_TYPE
        }
        names = {name: _name_for(prefix + name, entry) for name, entry in entries.items()}
        config = {names[name]: e.model_dump(exclude_none=True) for name, e in entries.items()}
        # JSON is YAML, and spares the Station a second reading of the user's file.
        self.station.load_config(json.dumps({"instruments": config}, default=str))
        for name, full_name in names.items():
            self.instruments[name] = self._open_instrument(full_name, name)
        self.generators = {name: self.instruments[name] for name in bench.generators}
        source = bench.settings.source or ()
        self._source = {key: self.parameter(path) for key, path in source if path}

    def _open_instrument(self, full_name: str, name: str) -> Instrument:
        if Instrument.exist(full_name):
            instrument = Instrument.find_instrument(full_name)
            self.station.add_component(instrument, update_snapshot=False)
            return instrument
        try:
            # Drivers greet on standard output, which may be reserved for JSON.
            with contextlib.redirect_stdout(sys.stderr):
                instrument = self.station.load_instrument(full_name, **self._extra_init(name))
        except Exception as error:
            with contextlib.suppress(Exception):
                Instrument.find_instrument(full_name).close()
            if isinstance(error, NvpulseError) and not isinstance(error, InstrumentError):
                raise
            if isinstance(error, TypeError | AttributeError | ImportError):
                raise InputError(
                    f"{self.bench.path}, {name}: {str(error).rstrip('.')}. Check its type, init "
                    "and parameters. Nothing was uploaded."
                ) from error
            raise InstrumentError(
                f"Cannot open {name} at {self.bench.instruments[name].address}: "
                f"{str(error).rstrip('.')}. Check its entry in the bench file and the cable. "
                "Nothing was uploaded, and the state of its outputs could not be confirmed."
            ) from error
        self._opened.append(instrument)
        _opened_from[instrument] = self.bench.instruments[name]
        return instrument

    def _extra_init(self, name: str) -> Mapping[str, Any]:
        """Constructor arguments that a Station file cannot hold."""
        return {}

    def _switch_off(self) -> None:
        # The source goes first: a generator that freezes on stopping may hold the switch open.
        self._switch_source(on=False)
        for generator in reversed(self.generators.values()):
            generator.make_safe()

    def _switch_source(self, *, on: bool) -> None:
        if output := self._source.get("output"):
            wanted, opposite = (_ON, _OFF) if on else (_OFF, _ON)
            output.set(next(filter(partial(_accepts, output), wanted), on))
            if output.gettable and output.get() in opposite:
                raise InstrumentError(f"{output.full_name} did not switch {'on' if on else 'off'}")

    def _recover(self) -> str:
        self.loaded = None
        attempts: dict[str, Callable[[], None]] = {
            "the microwave source": partial(self._switch_source, on=False)
        }
        for name, generator in reversed(self.generators.items()):
            attempts[name] = partial(_force_safe, generator)
        unconfirmed = []
        for name, attempt in attempts.items():
            try:
                attempt()
            except (Exception, KeyboardInterrupt):
                unconfirmed.append(name)
        if not unconfirmed:
            return "Microwave and laser are switched off."
        return (
            f"Switching off could NOT be confirmed for {' and '.join(unconfirmed)}: "
            "microwave and laser may still be on. Check them by hand."
        )


def _name_for(name: str, entry: Entry) -> str:
    """QCoDeS names are global, and every bench tends to call its AWG the same."""
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(n for n in names if not Instrument.exist(n) or _is_described(n, entry))


def _is_described(name: str, entry: Entry) -> bool:
    """False if the open instrument of this name is known not to be the entry's."""
    instrument = Instrument.find_instrument(name)
    if instrument in _opened_from:
        return _opened_from[instrument] == entry
    if entry.type == SETUP_TYPE:
        return instrument.metadata == entry.init
    if isinstance(instrument, PulseGenerator):
        address = instrument.given_address
    else:
        address = instrument.snapshot(update=False).get("address")
    wanted = entry.address or entry.init.get("address")
    return address is None or wanted is None or str(address) == str(wanted)


def _accepts(parameter: ParameterBase, value: object) -> bool:
    try:
        parameter.validate(value)
    except (TypeError, ValueError):
        return False
    return True


def _force_safe(generator: PulseGenerator) -> None:
    generator.reconnect()
    generator.make_safe()

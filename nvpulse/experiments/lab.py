"""An open bench, emulated or real, and the measurements that it takes."""

import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import fields
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from nvpulse.drivers import Bench, Rig, load_bench
from nvpulse.drivers.calibration import require_own_file
from nvpulse.errors import InputError, quote, suggest
from nvpulse.experiments.acquisition.detector import require_detector
from nvpulse.experiments.acquisition.plan import Plan
from nvpulse.experiments.emulated.rig import EmulatedRig
from nvpulse.experiments.measuring import Options, Site, measure
from nvpulse.experiments.parameters import SequenceParameters
from nvpulse.experiments.protocols import PROTOCOLS, sweep
from nvpulse.experiments.result import Result
from nvpulse.sequences import SequenceLike, as_timed
from nvpulse.simulators.executor import Scheduler
from nvpulse.simulators.instruments.photons import Diamond
from nvpulse.simulators.spins import SampleLike, load_sample

_OPTIONS = tuple(field.name for field in fields(Options))


class Lab:
    """What `emulate` and `connect` return. Use it in a `with` block.

    Every measurement takes the keywords `averages`, `repetitions`, `db`, `resume`, `between`,
    `points_per_upload`, `force` and `progress`, and ends with the outputs off.
    """

    def __init__(self, bench: Bench, open_site: Callable[[Bench], Site]) -> None:
        self._open_site = open_site
        self._site = open_site(bench)
        self._is_open = True

    @property
    def bench(self) -> Bench:
        return self._site.bench

    @property
    def rig(self) -> Rig:
        """The QCoDeS instruments, and their `station`."""
        return self._site.rig

    def measure(
        self, sequence: SequenceLike, cycles: int | Iterable[int] | None = None, **options: Any
    ) -> Result:
        """The polarization along x, y and z after each of `cycles`."""
        return self.sweep(sequence, cycles=cycles, **options)

    def sweep(self, sequence: SequenceLike, **keywords: Any) -> Result:
        """The same against one or two of `lambdas`, `couplings`, `taus` and `cycles`.

        With `snap`, each λ moves to the nearest that the clock reaches exactly. `couplings` count
        in `interaction`, and `keep_disorder` holds at every point.
        """
        return self.run("sweep", sequence, **keywords)

    def run(self, name: str, sequence: SequenceLike | None = None, **keywords: Any) -> Result:
        """A calibration or protocol by name. Its keywords are the flags of `nvpulse run NAME`."""
        if name not in PROTOCOLS:
            raise InputError(f"There is no protocol {quote(name)}. {suggest(name, PROTOCOLS)}")
        options = Options(**{key: keywords.pop(key) for key in _OPTIONS if key in keywords})
        make_plan = PROTOCOLS[name].plan
        known = list(inspect.signature(make_plan).parameters)[1:]
        if (sequence is None) == ("sequence" in known):
            raise InputError(f"{name} takes {'a' if sequence is None else 'no'} sequence.")
        _refuse_unknown(name, keywords, [*known, *_OPTIONS])
        plan = make_plan(self.bench, *([] if sequence is None else [sequence]), **keywords)
        return measure(self._open(), name, plan, options)

    def calibrate(self, name: str, **keywords: Any) -> Result:
        """`run`, then write what it measured into the bench file and go on with that."""
        require_own_file(self.bench)
        result = self.run(name, **keywords)
        result.save_calibration()
        self.close()
        self._site = self._open_site(load_bench(self.bench.path))
        self._is_open = True
        return result

    def parameters(
        self, sequence: SequenceLike, *, name: str = "sequence", snap: bool = False, **options: Any
    ) -> SequenceParameters:
        """QCoDeS parameters `lambda_`, `tau`, `cycles` and `polarization`, for your own `dond`."""
        _refuse_unknown("parameters", options, _OPTIONS)
        timed, chosen = as_timed(sequence, shape=self.bench.shape), Options(**options)

        def plan(**point: Any) -> Plan:
            return sweep.plan(
                self.bench, timed, snap=snap and point["lambdas"] is not None, **point
            )

        def measure_point(point: Plan) -> Result:
            return measure(self._open(), "sweep", point, chosen, repeatable=False)

        return SequenceParameters(name, timed, plan, measure_point)

    def close(self) -> None:
        self._is_open = False
        self.rig.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._is_open = False
        self.rig.__exit__(kind, error, traceback)

    def __repr__(self) -> str:
        simulation = self._site.simulation
        where = f"emulated, with {simulation['sample']['name']}" if simulation else "hardware"
        return f"<Lab on {self.bench.name!r}: {where}>"

    def _open(self) -> Site:
        if not self._is_open:
            raise InputError("This bench is closed. Measure inside its `with` block.")
        return self._site


def _refuse_unknown(name: str, keywords: Iterable[str], known: Collection[str]) -> None:
    for key in keywords:
        if key not in known:
            raise InputError(f"{name} takes no {key!r}. {suggest(key, known)}")


def emulate(
    bench: str | Path | Bench = "awg70002a",
    sample: SampleLike = "dense-nv",
    *,
    seed: int = 0,
    spins: int | None = None,
    draws: int | None = None,
    engine: str = "auto",
    scheduler: Scheduler = None,
) -> Lab:
    """The bench's own drivers on emulated instruments, with simulated spins and shot noise.

    No address in the bench file is used.
    """
    diamond = Diamond(load_sample(sample), seed, spins, draws, engine, scheduler).settled()
    simulation = {key: getattr(diamond, key) for key in ("seed", "spins", "draws", "engine")}
    simulation["sample"] = diamond.sample.to_dict()
    return Lab(load_bench(bench), lambda b: Site(EmulatedRig(b, diamond), b, simulation))


def connect(bench: str | Path | Bench, addresses: Iterable[str] = ()) -> Lab:
    """The real instruments of a bench file. Each program passes a dry run before it is sent.

    `addresses`, each like "awg=TCPIP0::...", override those in the file.
    """
    given = [addresses] if isinstance(addresses, str) else list(addresses)

    def open_site(loaded: Bench) -> Site:
        addressed = loaded.with_addresses(given)
        addressed.require_addresses()
        require_detector(addressed)
        return Site(addressed.connect(), addressed)

    return Lab(load_bench(bench), open_site)

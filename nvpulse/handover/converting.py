"""Writing a sequence in another tool's format."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from nvpulse.display import Displayable
from nvpulse.drivers import Bench, load_bench
from nvpulse.errors import InputError, quote, suggest
from nvpulse.files import write_atomically
from nvpulse.handover import qudi, waveforms
from nvpulse.sequences import Gap, Pulse, Sequence, SequenceLike, Step, TimedSequence, load, to_toml
from nvpulse.sequences.formats import open_controls, pulse_table
from nvpulse.sequences.formats.matrix_files import MATRIX_SUFFIXES, matrix_file
from nvpulse.sequences.formats.native import frames_give_same_steps
from nvpulse.theory import check
from nvpulse.theory.targets import engineered
from nvpulse.units import Value, format_time

FORMATS = {
    "toml": (".toml",),
    "matrix": MATRIX_SUFFIXES,
    "qudi": (".py",),
    "open-controls": (".csv", ".json"),
    "open-controls-cartesian": (".csv", ".json"),
    "pulses": (".csv",),
    "samples": waveforms.SAMPLE_SUFFIXES,
}
"""The extensions of each format. An extension alone means the first format that has it."""

_Export = tuple[str | bytes, list[str]]


@dataclass(frozen=True)
class Converted(Displayable):
    """`notes` say what was inferred on reading, and what the written file cannot hold."""

    _view = "sequences.converted"

    name: str
    path: Path
    format: str
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            "sequence": self.name,
            "path": str(self.path),
            "format": self.format,
            "notes": list(self.notes),
        }


def convert(
    sequence: SequenceLike,
    path: str | Path,
    *,
    to: str | None = None,
    unit: str | None = None,
    tau: Value | None = None,
    t90: Value | None = None,
    lambda_: Value | None = None,
    couplings: str | Iterable[Value] | None = None,
    keep_disorder: Value | None = None,
    bench: str | Path | Bench | None = None,
    cycles: int | Iterable[int] | None = None,
    starts: Iterable[str] | None = None,
) -> Converted:
    """Write a sequence in the format that `to`, or else the extension, names.

    A `tau` or `t90` given here goes into the file, and so do the gaps that `lambda_`, `couplings`
    and `keep_disorder` engineer. `bench`, `cycles` and `starts` describe the shots of the format
    `samples`; every other format holds one cycle.
    """
    target = Path(path)
    kind, suffix = _format(target, to), target.suffix.lower()
    if kind != "samples" and (bench, cycles, starts) != (None, None, None):
        raise InputError(f"--bench, --cycles and --prepare serve --to samples only, not {kind}.")
    if isinstance(sequence, str | Path):
        _refuse_same_file(Path(sequence), target)
        sequence = load(sequence, unit=unit)
    timed = _timed(sequence, tau, t90, lambda_, couplings, keep_disorder)
    if kind == "samples":
        shots = (1 if cycles is None else cycles, starts or ("+x",))
        content, notes = _samples(timed, load_bench(bench or "awg70002a"), shots, suffix)
    elif kind == "qudi":
        content, notes = _plug_in(timed, target)
    elif kind in ("toml", "matrix"):
        content, notes = _description(timed, suffix)
    else:
        content, notes = _absolute_times(timed, kind, suffix)
    write_atomically(target, content)
    return Converted(timed.name, target, kind, (*timed.sequence.notes, *notes))


def _format(target: Path, to: str | None) -> str:
    suffix = target.suffix.lower()
    if to is None:
        kind = next((kind for kind, suffixes in FORMATS.items() if suffix in suffixes), None)
        if kind is None:
            known = ", ".join(dict.fromkeys(s for suffixes in FORMATS.values() for s in suffixes))
            raise InputError(f"The extension of {target} names no format. End it in {known}.")
        return kind
    kind = to.strip().lower().replace("_", "-")
    if kind not in FORMATS:
        raise InputError(f"--to: unknown format {quote(to)}. {suggest(to, FORMATS)}")
    if suffix not in FORMATS[kind]:
        raise InputError(f"For --to {kind}, {target} must end in {' or '.join(FORMATS[kind])}.")
    return kind


def _refuse_same_file(source: Path, target: Path) -> None:
    try:
        same = source.samefile(target)
    except OSError:
        same = False
    if same:
        raise InputError(f"{target} is the file being read. Write to another name.")


def _timed(
    sequence: Sequence | TimedSequence, tau: Value | None, t90: Value | None, *aims: Any
) -> TimedSequence:
    """The timing to write. Every time that was asked for becomes the sequence's own."""
    is_timed = isinstance(sequence, TimedSequence)
    if is_timed and (tau, t90) != (None, None):
        raise InputError("The sequence is already timed. Leave out tau and t90.")
    timed = sequence if isinstance(sequence, TimedSequence) else sequence.timed(tau, t90)
    timed = engineered(timed, *aims)
    # Engineered gaps suit one τ and t90, so the file gets both.
    own, both = timed.sequence, is_timed or any(aim is not None for aim in aims)
    own = replace(own, tau=timed.tau) if both or tau is not None else own
    own = replace(own, t90=timed.t90) if both or t90 is not None else own
    return replace(timed, sequence=own)


def _description(timed: TimedSequence, suffix: str) -> _Export:
    """A sequence file or a frame matrix, with gaps as long as `timed` has them."""
    if not timed.shape.is_square or not timed.tau:
        raise InputError("This format needs square pulses and a τ above 0. Use --to samples.")
    sequence = replace(timed.sequence, steps=tuple(_steps_as_timed(timed)))
    notes = _target_notes(timed)
    if suffix == ".toml":
        if lost := _claims_of_the_target(timed):
            sequence = replace(sequence, claims=tuple(c for c in sequence.claims if c not in lost))
            notes.append(f"It does not claim {', '.join(lost)}, for which that target is needed.")
        return to_toml(sequence), notes
    if not sequence.has_frames:
        raise InputError(
            f"{sequence.name} has no frame matrix, because not all of its pulses are multiples of "
            "90° about ±x or ±y. Write .toml, or use --to pulses or --to open-controls."
        )
    if sequence.cycles_per_frame_list > 1:
        notes.append(
            f"The matrix holds {sequence.cycles_per_frame_list} cycles, which is what it takes "
            "to return to the first frame."
        )
    elif not frames_give_same_steps(sequence):
        notes.append("Read back, the matrix gives the same drive with pulses joined into π pulses.")
    if sequence.claims:
        notes.append("A matrix holds no claims. To check the same rules, use --require.")
    if sequence.tau is not None and suffix in (".npy", ".mat"):
        notes.append("The durations are in seconds. Read the file with --unit s.")
    return matrix_file(sequence, suffix), notes


def _claims_of_the_target(timed: TimedSequence) -> list[str]:
    """Those that hold against the engineered target, and would fail in a file without it."""
    if not timed.is_engineered:
        return []
    plain = replace(timed, target=None, kept_disorder=Fraction(0))
    lost = set(check(plain).failures) - set(check(timed).failures)
    return [claim for claim in timed.sequence.claims if claim in lost]


def _steps_as_timed(timed: TimedSequence) -> Iterator[Step]:
    for step, duration in timed.timed_steps():
        if isinstance(step, Pulse):
            if duration != timed.t90 * step.angle / 90:
                raise InputError(f"The pulse {step} does not follow t90. Use --to pulses.")
            yield step
        elif duration:
            yield Gap(duration / timed.tau)


def _absolute_times(timed: TimedSequence, kind: str, suffix: str) -> _Export:
    if kind == "pulses":
        content = pulse_table.to_csv(timed)
    else:
        write = open_controls.to_json if suffix == ".json" else open_controls.to_csv
        content = write(timed, cartesian=kind.endswith("cartesian"))
    notes = [f"It holds one cycle, {_timing(timed)}.", *_target_notes(timed)]
    if timed.sequence.start != (0, 0, 1):
        notes.append("It holds pulses only. Read back, the first frame is called +z.")
    return content, notes


def _samples(
    timed: TimedSequence, bench: Bench, shots: tuple[Any, Iterable[str]], suffix: str
) -> _Export:
    program, notes = waveforms.compiled_program(timed, bench, *shots)
    labels = [f"{number}: {shot.label}" for number, shot in enumerate(program.shots[:6], start=1)]
    more = f"; and {len(program.shots) - 6:,} more" if len(program.shots) > 6 else ""
    held = (
        f"It holds the outputs of {bench.name}, {_timing(timed)}. Shot {'; '.join(labels)}{more}."
    )
    return waveforms.samples_file(program, suffix), [held, *notes]


def _plug_in(timed: TimedSequence, target: Path) -> _Export:
    if "." in target.stem:
        raise InputError(f"qudi cannot import {target.name}. Use no dot before the .py.")
    follows = timed.sequence.t90 is None
    pulses = "follow qudi's rabi_period" if follows else f"have t90 = {format_time(timed.t90)}"
    note = (
        f"Put it in the folder of qudi's additional_predefined_methods_path. Its method is "
        f"{qudi.method_label(timed.name)}, and its pulses {pulses}."
    )
    return qudi.to_qudi(timed.sequence if follows else timed), [note]


def _timing(timed: TimedSequence) -> str:
    return f"with τ = {format_time(timed.tau)} and t90 = {format_time(timed.t90)}"


def _target_notes(timed: TimedSequence) -> list[str]:
    if not timed.is_engineered:
        return []
    return ["The gaps are engineered. The file holds their lengths, and not the target they meet."]

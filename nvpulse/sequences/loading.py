"""Sequences by library name or from a file."""

import csv
from pathlib import Path

from nvpulse.errors import InputError
from nvpulse.files import builtin_files, locate, read_text, write_atomically
from nvpulse.sequences.formats.native import read_native, to_toml
from nvpulse.sequences.sequence import Sequence


def load(name_or_path: str | Path, *, unit: str | None = None) -> Sequence:
    """A library sequence by name, or a sequence file. `unit` is that of a matrix's durations."""
    path = locate("sequence", name_or_path)
    if path.suffix.lower() == ".toml":
        return read_native(path)
    rows = list(csv.reader(read_text(path).splitlines()))
    try:
        return Sequence.from_matrix(rows, unit, name=path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def save(sequence: Sequence, path: str | Path) -> Path:
    """Write a sequence file."""
    return write_atomically(path, to_toml(sequence))


def library() -> dict[str, Sequence]:
    """Every built-in sequence, by name."""
    return {name: read_native(path) for name, path in builtin_files("sequence").items()}

"""Finding the sequences, benches and samples that ship with nvpulse."""

import difflib
import re
from itertools import islice
from pathlib import Path
from typing import Literal

from nvpulse.errors import InputError, quote, suggest
from nvpulse.units import plain_signs

Kind = Literal["sequence", "bench", "sample"]

_PATTERNS = {
    "sequence": "sequences/*.toml",
    "bench": "drivers/*.yaml",
    "sample": "simulators/*.toml",
}


def builtin_files(kind: Kind) -> dict[str, Path]:
    """The shipped files of one kind, by name."""
    package = Path(__file__).parent.parent
    # A wheel holds the data folders; an editable install finds them beside the package.
    root = package / "_data" if (package / "_data").is_dir() else package.parent
    return {path.stem: path for path in sorted(root.glob(_PATTERNS[kind]))}


def locate(kind: Kind, name_or_path: str | Path) -> Path:
    """The file that a built-in name or a path stands for. A built-in name wins."""
    if not isinstance(name_or_path, str | Path):
        raise InputError(f"Expected the name or path of a {kind}, not {quote(name_or_path)}.")
    builtins = builtin_files(kind)
    if isinstance(name_or_path, str) and name_or_path.strip().lower() in builtins:
        return builtins[name_or_path.strip().lower()]
    path = Path(name_or_path)
    if is_file(path):
        return path
    if isinstance(name_or_path, str) and (builtin := builtin_named(kind, name_or_path)):
        return builtin
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"There is no {kind} file {path}. {_nearest_file(path, builtins)}")
    raise InputError(
        f"{quote(name_or_path)} is neither a built-in {kind} nor a file. "
        + suggest(str(name_or_path), builtins)
    )


def builtin_named(kind: Kind, name: str) -> Path | None:
    """The shipped file of this name, whatever its letter case and separators."""
    wanted = _bare(name)
    return next((path for key, path in builtin_files(kind).items() if _bare(key) == wanted), None)


def is_file(path: str | Path) -> bool:
    """False too for what the system refuses as a name."""
    try:
        return Path(path).is_file()
    except OSError:
        return False


def _bare(name: str) -> str:
    """A separator between two digits stays, since xy1-6 is not xy16."""
    return re.sub(r"(?<!\d)[-_ ]|[-_ ](?!\d)", "", plain_signs(name).strip().lower())


def _nearest_file(path: Path, builtins: dict[str, Path]) -> str:
    if path.stem.lower() in builtins:
        return f"For the built-in one, write {path.stem.lower()}."
    try:
        names = [neighbour.name for neighbour in islice(path.parent.iterdir(), 2000)]
    except (OSError, ValueError):
        names = []
    nearest = difflib.get_close_matches(path.name[:255], set(names) - {path.name}, 1, 0.75)
    return f"Did you mean {path.with_name(nearest[0])}?" if nearest else "Check the path."

"""A commented bench, sample and sequence to start from."""

from importlib.resources import files
from pathlib import Path

from nvpulse.drivers import Bench
from nvpulse.errors import InputError
from nvpulse.files import locate, read_text, write_atomically

_TEMPLATES = ("sample.toml", "sequence.toml")


def write_starter_files(
    folder: str | Path, *, bench: str | Path | Bench = "awg70002a"
) -> tuple[Path, ...]:
    """Write bench.yaml (a copy of `bench`), sample.toml and sequence.toml. None is overwritten.

    Args:
        folder: Where to write them. It is made if need be.
        bench: The built-in bench, or the bench file, to copy.

    Examples:
        >>> [path.name for path in nv.write_starter_files("lab", bench="pulseblaster")]
        ['bench.yaml', 'sample.toml', 'sequence.toml']
    """
    templates = files(__package__).joinpath("templates")
    texts = {
        "bench.yaml": read_text(bench.path if isinstance(bench, Bench) else locate("bench", bench))
    }
    texts |= {name: templates.joinpath(name).read_text("utf-8") for name in _TEMPLATES}
    target = Path(folder)
    try:
        if there := [name for name in texts if (target / name).exists()]:
            raise InputError(
                f"{target} already holds {' and '.join(there)}, so nothing was written. "
                "Name another folder."
            )
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {target}: {error.strerror}.") from error
    return tuple(write_atomically(target / name, text) for name, text in texts.items())

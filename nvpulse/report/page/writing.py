"""Writing a result as a page or as a picture. Nothing heavy is imported before it is needed."""

from importlib import import_module
from pathlib import Path

from nvpulse.display import Plottable
from nvpulse.errors import InputError
from nvpulse.files import outputs, write_atomically

_PAGES = {"instruments.dry_run": "dry_run", "measurements.measurement": "measurement"}


def write_page(result: Plottable, path: str | Path, *, overwrite: bool = False) -> Path:
    """Write one HTML page for the lab book, which needs no other file and no network.

    Args:
        result: A dry run or a measurement.
        path: The file, ending in .html. An earlier page there is replaced.
        overwrite: Replace a file of another kind too.

    Examples:
        >>> run = nv.dry_run("xy4", sample="pair", cycles=1)
        >>> nv.write_page(run, "report.html").name
        'report.html'
    """
    target = outputs.check_output(path, outputs.PAGE, overwrite=overwrite)
    view = getattr(result, "_view", None)
    if view not in _PAGES:
        raise InputError(
            f"A page shows a dry run or a measurement, not a {type(result).__name__}. "
            "For a picture, use its plot()."
        )
    page = import_module(f"nvpulse.report.page.{_PAGES[view]}")
    return write_atomically(target, page.html(result))


def check_output(path: str | Path) -> None:
    """Refuse a path that `write_output` could not write, before any long work."""
    outputs.check_output(path, outputs.PAGE, outputs.PICTURE)


def write_output(result: Plottable, path: str | Path) -> None:
    """Write the page or the picture, whichever the ending of `path` names."""
    if outputs.as_path(path).suffix.lower() in outputs.PAGE.suffixes:
        write_page(result, path)
    else:
        result.plot(path)

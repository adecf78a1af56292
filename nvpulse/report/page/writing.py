"""Writing a result as a page or as a picture. Nothing heavy is imported before it is needed."""

from importlib import import_module
from pathlib import Path

from nvpulse.display import Plottable
from nvpulse.errors import InputError
from nvpulse.files import write_atomically
from nvpulse.report.output import FIGURE_SUFFIXES

_PAGE_SUFFIXES = (".html", ".htm")
_PAGES = {"instruments.dry_run": "dry_run", "measurements.measurement": "measurement"}


def write_page(result: Plottable, path: str | Path) -> Path:
    """Write a dry run or a measurement as one HTML page that needs no other file or network."""
    if not _is_page(path):
        raise InputError(f"Cannot write a page into {path}. End it in .html.")
    view = getattr(result, "_view", None)
    if view not in _PAGES:
        raise InputError(
            f"A page shows a dry run or a measurement, not a {type(result).__name__}. "
            "For a picture, use its plot()."
        )
    return write_atomically(path, import_module(f"nvpulse.report.page.{_PAGES[view]}").html(result))


def check_output(path: str | Path) -> None:
    """Refuse a path that `write_output` could not write, before any long work."""
    target = Path(path)
    if not _is_page(target) and target.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(
            f"Cannot write {path}. End it in .html for a page, "
            f"or in {', '.join(FIGURE_SUFFIXES)} for a picture."
        )
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")


def write_output(result: Plottable, path: str | Path) -> None:
    """Write the page or the picture, whichever the ending of `path` names."""
    if _is_page(path):
        write_page(result, path)
    else:
        result.plot(path)


def _is_page(path: str | Path) -> bool:
    return Path(path).suffix.lower() in _PAGE_SUFFIXES

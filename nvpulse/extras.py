"""Importing optional dependencies."""

import contextlib
import importlib
from functools import cache
from importlib import metadata
from types import ModuleType

from packaging.requirements import Requirement

from nvpulse.errors import InputError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install or upgrade it."""
    remedy = f'In the nvpulse folder, run: pip install ".[{extra}]"'
    if outdated := _outdated(extra):
        raise InputError(f"This needs {outdated}. {remedy}")
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module}, which could not be imported ({error}). {remedy}"
        ) from error


@cache
def _outdated(extra: str) -> str | None:
    """A lab often has its vendor's package already, and then pip never saw the extra's bounds."""
    for needed in _requirements(extra):
        with contextlib.suppress(metadata.PackageNotFoundError):
            installed = metadata.version(needed.name)
            if not needed.specifier.contains(installed, prereleases=True):
                return f"{needed.name}{needed.specifier}, and {installed} is installed"
    return None


def _requirements(extra: str) -> list[Requirement]:
    try:
        declared = map(Requirement, metadata.requires("nvpulse") or ())
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return []
    return [each for each in declared if each.marker and each.marker.evaluate({"extra": extra})]

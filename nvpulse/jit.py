"""Decorators for compiled kernels, with a disk cache that sees every source of a kernel.

Kernels pass `np.int64(0)` where they mean 0, since numba compiles a function anew for each literal.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from nvpulse([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the result on disk wherever a folder can be written."""
    try:
        compiled = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    # numba looks at the kernel's own file alone, and would miss an edit to what it inlines.
    if not numba.config.DISABLE_JIT:
        compiled._cache._cache_file._source_stamp = _digest(Path(function.__code__.co_filename))
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """A function that is inlined into kernels, and cached as part of them.

    It cannot allocate, and so is spared the reference counting of its arrays.
    """
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, _nrt=False, **unwrapped, **_OPTIONS)(function)


@functools.cache
def _digest(module: Path) -> str:
    """A hash of a module, of the modules that it imports, and so on through those with kernels."""
    sources: dict[Path, str] = {}
    waiting = [module]
    while waiting:
        path = waiting.pop()
        if path not in sources:
            sources[path] = path.read_text("utf-8")
            imported = list(_imports(sources[path]))
            if _PACKAGE / "jit.py" in imported:
                waiting += imported
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()


def _imports(source: str) -> Iterator[Path]:
    for dotted, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*dotted.split("."))
        candidates = [place, *(place / name for name in re.findall(r"\w+", names))]
        yield from filter(Path.is_file, (each.with_suffix(".py") for each in candidates))

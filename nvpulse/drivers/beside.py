"""Finding a lab's own drivers beside its bench file."""

import contextlib
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path

_found_beside: dict[str, Path] = {}


@contextlib.contextmanager
def importing_beside(file: Path, dotted: str) -> Iterator[None]:
    """Let the module of the class `dotted` be found in the folder of `file`, if it is there."""
    folder, top = file.absolute().parent, dotted.partition(".")[0]
    is_there = (folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file()
    if not is_there or (top in sys.modules and top not in _found_beside):
        yield
        return
    if _found_beside.get(top, folder) != folder:  # another bench's namesake
        for module in [each for each in sys.modules if each.partition(".")[0] == top]:
            del sys.modules[module]
    _found_beside[top] = folder
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))

"""The limits of a bench's detector, checked without a connection."""

import importlib

from nvpulse.compiler import Program
from nvpulse.drivers.detectors.detector import GatedDetector
from nvpulse.drivers.detectors.gates import Gates
from nvpulse.drivers.generator import Init
from nvpulse.errors import Violation


def shipped_detector(path: str) -> type[GatedDetector] | None:
    """The class at a dotted path, if it is one of nvpulse's own detectors.

    A lab's own module is not imported, since a dry run must work without it.
    """
    module, _, attribute = path.rpartition(".")
    if module != "nvpulse.drivers":
        return None
    found = getattr(importlib.import_module(module), attribute, None)
    return found if isinstance(found, type) and issubclass(found, GatedDetector) else None


def detector_violations(program: Program, name: str, path: str, init: Init) -> list[Violation]:
    """The limits that `program` breaks of the detector `name`, whose type is `path`."""
    driver = shipped_detector(path)
    return driver.violations(name, Gates.of(program), init) if driver else []

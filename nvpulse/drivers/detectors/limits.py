"""The limits of a bench's detector, checked without a connection."""

import sys

from nvpulse.compiler import Program
from nvpulse.drivers.detectors.detector import GatedDetector
from nvpulse.drivers.detectors.gates import Gates
from nvpulse.drivers.generator import Init
from nvpulse.errors import Violation


def known_class(path: str) -> type | None:
    """The class at a dotted path, if it is in `nvpulse.drivers` or is imported already.

    A lab's own module is not imported, since a dry run must work without it.
    """
    module, _, attribute = path.rpartition(".")
    found = getattr(sys.modules.get(module), attribute, None)
    return found if isinstance(found, type) else None


def detector_violations(program: Program, name: str, path: str, init: Init) -> list[Violation]:
    """The limits that `program` breaks of the detector `name`, whose type is `path`."""
    driver = known_class(path)
    if driver is None or not issubclass(driver, GatedDetector):
        return []
    return driver.violations(name, Gates.of(program), init)

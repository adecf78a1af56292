"""What `doctor` found, and the report that can be sent with a bug report."""

import contextlib
import platform
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from nvpulse.display import Displayable
from nvpulse.drivers.generator import Finding
from nvpulse.files import write_atomically
from nvpulse.files.outputs import FileKind, check_output, marked_by

REPORT = FileKind("a doctor's report", (".txt", ".log"), marked_by(rb"\Anvpulse doctor"))
_PACKAGES = (
    *("nvpulse", "numpy", "qcodes", "pyvisa", "pyvisa-py", "spinapi", "pulsestreamer"),
    *("zhinst-core", "zhinst-toolkit", "zhinst-qcodes", "nidaqmx", "Swabian-TimeTagger"),
)


@dataclass(frozen=True, repr=False)
class Checkup(Displayable):
    """What `doctor` found on a bench.

    Attributes:
        bench: The bench file.
        checks: Each has a `name`, whether it `passed`, what was `found`, and else a `remedy`.
        verdict: What the operator may assume about laser and microwaves now.
        versions: Of Python, the system and each installed package that talks to instruments.
        traffic: All that was said to the instruments, and their replies.

    Examples:
        >>> checkup = nv.doctor("awg70002a")  # a shipped bench has no address
        >>> checkup.passed, checkup.checks[-1].name
        (False, 'awg: connection')
    """

    _view = "instruments.checkup"

    bench: Path
    checks: tuple[Finding, ...]
    verdict: str
    versions: dict[str, str]
    traffic: str

    @property
    def passed(self) -> bool:
        """Whether every check has passed."""
        return all(check.passed for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        """What `nvpulse doctor --json` prints."""
        return {
            "passed": self.passed,
            "checks": [asdict(check) for check in self.checks],
            "verdict": self.verdict,
            "versions": self.versions,
        }

    def save(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write a report with the checks, the versions, the bench file and the traffic.

        It holds the instruments' addresses and serial numbers, and the names of files on an AWG.

        Args:
            path: A file that ends in .txt or .log.
            overwrite: Whether to replace a file that is not such a report.

        Examples:
            >>> nv.doctor("awg70002a").save("report.txt").name
            'report.txt'
        """
        target = check_output(path, REPORT, inputs=[self.bench], overwrite=overwrite)
        checks = [
            f"{'ok    ' if check.passed else 'FAILED'}  {check.name}: {check.found}"
            + (f"\n        {check.remedy}" if check.remedy else "")
            for check in self.checks
        ]
        sections = {
            "Checks": "\n".join([*checks, self.verdict]),
            "Versions": "\n".join(f"{name} {version}" for name, version in self.versions.items()),
            f"Bench file {self.bench.name}": self.bench.read_text("utf-8", errors="replace"),
            "Traffic": self.traffic or "None.",
        }
        text = "".join(f"\n== {title}\n{body.rstrip()}\n" for title, body in sections.items())
        outcome = "PASSED" if self.passed else "FAILED"
        return write_atomically(target, f"nvpulse doctor: {outcome}\n{text}")

    def __repr__(self) -> str:
        failed = sum(not check.passed for check in self.checks)
        return f"<Checkup of {self.bench.stem!r}: {failed} of {len(self.checks)} checks failed>"


def installed_versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "system": platform.platform()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions

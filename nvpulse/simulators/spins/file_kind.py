"""How an earlier sample file is known again, so that a new one may replace it."""

from nvpulse.files.outputs import FileKind
from nvpulse.simulators.spins.sample import load_sample

SAMPLE_FILE = FileKind("a sample", (".toml",), lambda path: bool(load_sample(path)))

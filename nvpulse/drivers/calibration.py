"""Writing measured values into a bench file, with its comments and layout kept."""

import io
import re
from collections.abc import Mapping, MutableMapping
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap

from nvpulse.compiler import Settings
from nvpulse.drivers.bench import SETUP_TYPE, Bench, load_bench
from nvpulse.errors import InputError
from nvpulse.files import builtin_files, read_text, validate, write_atomically
from nvpulse.files.reading import parse_yaml
from nvpulse.units import format_exact

_SIMULATED = ("t90", "resonance", "mixer")
"""What the simulated line takes from the calibration unless it has its own."""


def require_own_file(bench: Bench) -> None:
    if any(bench.path.resolve() == path.resolve() for path in builtin_files("bench").values()):
        raise InputError(
            f"{bench.name} is a built-in bench, and is never changed. `nvpulse init DIR` writes a "
            "copy; name that with --bench."
        )


def save_calibration(
    bench: Bench, values: Mapping[str, float], *, pin_line: bool = False
) -> dict[str, str]:
    """Set `t90`, `resonance`, `mixer.gain` or `mixer.skew` (SI, degrees); give what was written.

    A `t180` keeps its ratio to t90. With `pin_line`, the simulated line first takes the old
    values, or the truth of the next emulated run would move with the calibration.
    """
    require_own_file(bench)
    old = load_bench(bench.path).settings.calibration
    if old != bench.settings.calibration:
        raise InputError(f"The calibration in {bench.path} has changed since this run. Repeat it.")
    text = read_text(bench.path)
    editor = _editor(text)
    document = editor.load(text)
    setup = _setup(document)
    written = {f"calibration.{key}": _written(key, value) for key, value in values.items()}
    if "t90" in values and old.t180:
        written["calibration.t180"] = _written("t90", float(old.t180 / old.t90) * values["t90"])
    if pin_line:
        written |= _pins(bench.settings, {key.partition(".")[0] for key in values})
    for path, value in written.items():
        _assign(setup, path.split("."), value)
    stream = io.StringIO()
    editor.dump(document, stream)
    init = _setup(parse_yaml(stream.getvalue(), bench.path))
    validate(Settings, init, f"{bench.path} with the new calibration")
    is_windows = b"\r\n" in bench.path.read_bytes()
    write_atomically(
        bench.path, re.sub(r"\r?\n", "\r\n" if is_windows else "\n", stream.getvalue())
    )
    return {path: str(value) for path, value in written.items()}


def _pins(settings: Settings, changed: set[str]) -> dict[str, Any]:
    old = settings.calibration
    pins: dict[str, Any] = {}
    for key in (key for key in _SIMULATED if key in changed and not getattr(settings.line, key)):
        if key == "t90":
            pins["line.t90"] = f"{format_exact(old.t90 * 10**9)} ns"
        elif key == "resonance":
            pins["line.resonance"] = f"{format_exact(old.resonance / 10**9)} GHz"
        else:
            offsets = {name: getattr(old.mixer, name) for name in ("offset_i", "offset_q")}
            pins |= {f"line.mixer.{k}": f"{format_exact(v)} V" for k, v in offsets.items() if v}
            pins |= {"line.mixer.gain": old.mixer.gain, "line.mixer.skew": old.mixer.skew}
    return pins


def _written(key: str, value: float) -> str | float:
    if key == "t90":
        return f"{value * 1e9:.5g} ns"
    return f"{round(value) / 1e9:.9g} GHz" if key == "resonance" else round(value, 4)


def _editor(text: str) -> YAML:
    editor = YAML()
    editor.preserve_quotes = True
    editor.width = 10**6
    if indents := re.findall(r"^( +)[^\s#]", text, re.MULTILINE):
        step = max(len(indents[0]), 2)
        is_indented = re.search(r"^( *)\S.*:\s*\n\1 +- ", text, re.MULTILINE)
        editor.indent(step, step + 2 if is_indented else 2, step if is_indented else 0)
    return editor


def _setup(document: Any) -> Any:
    entries = document[_spelling(document, "instruments")].values()
    setup = next(entry for entry in entries if entry[_spelling(entry, "type")] == SETUP_TYPE)
    return setup[_spelling(setup, "init")]


def _spelling(table: Mapping[Any, Any], key: str) -> Any:
    """The key as the file has it, in whatever letter case."""
    return next((each for each in table if str(each).strip().lower() == key), key)


def _assign(table: MutableMapping[str, Any], path: list[str], value: Any) -> None:
    key = _spelling(table, path[0])
    if len(path) == 1:
        table[key] = value
        return
    if table.get(key) is None:
        table[key] = CommentedMap()
    _assign(table[key], path[1:], value)

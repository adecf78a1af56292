"""The nodes of an HDAWG that bear on its outputs, with their first values."""

import re
from typing import Any

_READ_ONLY = re.compile(r"features/.*|.*/(ready|status|busy|program|descriptors|fwrevision|errors)")


def first_values(model: str) -> dict[str, Any]:
    """A node keeps the type of its first value; bytes stand for a vector."""
    nodes: dict[str, Any] = {
        "features/devtype": model,
        "features/options": "PC",
        "system/fwrevision": 0,
        "system/awg/channelgrouping": 0,
        "system/synchronization/source": 0,
        "system/clocks/sampleclock/freq": 2.4e9,
        "system/clocks/sampleclock/status": 0,
        "system/clocks/referenceclock/source": 0,
        "system/clocks/referenceclock/status": 0,
        "raw/error/clear": 0,
        "raw/error/json/errors": b"",
        "raw/system/awg/runtimechecks/enable": 0,
    }
    for channel in range(int(model[-1])):
        core, side = divmod(channel, 2)
        branches: dict[str, dict[str, Any]] = {
            f"sigouts/{channel}": {"on": 0, "range": 1.0, "offset": 0.0, "direct": 0, "busy": 0}
            | {"filter": 0, "delay": 0.0, "precompensation/enable": 0},
            f"sines/{channel}/enables": {"0": 0, "1": 0},
            f"triggers/in/{channel}": {"level": 0.0, "imp50": 0},
            f"triggers/out/{channel}": {"source": 0, "delay": 0.0},
            f"awgs/{core}/outputs/{side}": {"hold": 1, "modulation/mode": 0, f"gains/{side}": 1.0}
            | {"amplitude": 1.0},
            f"awgs/{core}": {"enable": 0, "single": 0, "time": 0, "ready": 0, "reset": 0},
            f"awgs/{core}/auxtriggers/0": {"channel": 0, "slope": 0},
            f"awgs/{core}/elf": {"data": b""},
            f"awgs/{core}/pipeliner": {"mode": 0},
            f"awgs/{core}/sequencer": {"status": 0, "program": b""},
            f"awgs/{core}/synchronization": {"enable": 0},
            f"awgs/{core}/waveform": {"descriptors": b""},
        }
        for branch, leaves in branches.items():
            nodes |= {f"{branch}/{leaf}": value for leaf, value in leaves.items()}
    return nodes


def is_writable(path: str) -> bool:
    return not _READ_ONLY.fullmatch(path)


def nearest_legal(path: str, value: float) -> float:
    """What a node is set to, without a word, when it is asked for `value`."""
    if path.endswith("/range"):
        return next((volts for volts in (0.2, 0.4, 0.6, 0.8, 1, 2, 3, 4) if volts >= value), 5)
    if path.endswith("/freq"):
        return min(max(value, 100e6), 2.4e9)
    return min(max(value, -1), 1) if "/gains/" in path else value

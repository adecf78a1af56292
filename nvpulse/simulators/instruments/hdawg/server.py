"""What zhinst-toolkit asks of a `zhinst.core.ziDAQServer`, answered without a network."""

import json
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any, Protocol

SERIAL = "dev8000"
_TYPES = {int: "Integer (64 bit)", float: "Double", str: "String"}
_OWN_NODES = {
    "/zi/about/dataserver": "nvpulse's emulator",
    "/zi/devices/connected": SERIAL,
    "/zi/devices/visible": SERIAL,
}


class Device(Protocol):
    """Paths are those below the serial."""

    nodes: dict[str, Any]

    def read(self, path: str) -> Any: ...

    def write(self, path: str, value: Any) -> None: ...

    def is_writable(self, path: str) -> bool: ...


class DataServer:
    """The method names are the vendor's. Like the real one, it raises `RuntimeError`."""

    host, port = "emulator.invalid", 0

    def __init__(self, device: Device) -> None:
        self._device = device
        self.is_open = False

    def listNodesJSON(self, pattern: str, *_: Any, **__: Any) -> str:
        return json.dumps(
            {
                path: {
                    "Node": path.upper(),
                    "Description": "",
                    "Properties": "Read, Write" if is_writable else "Read",
                    "Type": _TYPES.get(type(value), "ZIVectorData"),
                    "Unit": "None",
                }
                for path, (value, is_writable) in self._listed(pattern).items()
            }
        )

    def get(self, paths: str, *, excludevectors: bool = False, **_: Any) -> dict[str, Any]:
        reply: dict[str, Any] = {}
        for path in self._matching(paths, excludevectors):
            value = self._read(path)
            if type(self._device.nodes.get(self._below(path))) in _TYPES:
                reply[path] = {"timestamp": [0], "value": [value]}
            else:
                text = value.decode() if isinstance(value, bytes) else value
                reply[path] = [{"timestamp": 0, "vector": text}]
        return reply

    def getInt(self, path: str) -> int:
        return int(self._read(path))

    def getDouble(self, path: str) -> float:
        return float(self._read(path))

    def getString(self, path: str) -> str:
        return str(self._read(path))

    def set(self, path: str | list[tuple[str, Any]], value: Any = None) -> None:
        self.sync()
        for node, setting in [(path, value)] if isinstance(path, str) else path:
            self._device.write(self._below(node), setting)

    def syncSetInt(self, path: str, value: float) -> Any:
        self.set(path, value)
        return self._read(path)

    syncSetDouble = syncSetInt
    setVector = set

    def sync(self) -> None:
        if not self.is_open:
            raise RuntimeError("The connection to the data server is closed.")

    def _listed(self, pattern: str) -> dict[str, tuple[Any, bool]]:
        """The value of each matching node, and whether it is writable."""
        self.sync()
        listed = {path: (value, False) for path, value in _OWN_NODES.items()}
        for path, value in self._device.nodes.items():
            if not path.startswith("raw/"):
                listed[f"/{SERIAL}/{path}"] = value, self._device.is_writable(path)
        return {path: node for path, node in listed.items() if fnmatchcase(path, pattern.lower())}

    def _matching(self, paths: str, without_vectors: bool) -> Iterator[str]:
        for path in ("/" + each.removeprefix("/") for each in paths.lower().split(",")):
            if "*" not in path:
                yield path
                continue
            for found, (value, _) in self._listed(path).items():
                if not without_vectors or type(value) in _TYPES:
                    yield found

    def _read(self, path: str) -> Any:
        self.sync()
        return _OWN_NODES.get(path) or self._device.read(self._below(path))

    def _below(self, path: str) -> str:
        return path.lower().removeprefix(f"/{SERIAL}/")

"""An emulator that speaks SCPI on a loopback socket."""

import contextlib
import re
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from io import BufferedReader
from typing import Any

from nvpulse.simulators.instruments.emulator import Emulator
from nvpulse.simulators.instruments.server import LoopbackServer

_LONGEST_COMMAND = 65536
_LONGEST_ERROR_QUEUE = 32
_ARGUMENT = re.compile(r'\s*(?:"((?:[^"]|"")*)"|([^,"]+))\s*(?:,|$)')


class ScpiError(Exception):
    """Goes into the error queue, as on the instrument."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(f'{code},"{text[:200].replace(chr(34), chr(39))}"')


@dataclass(frozen=True)
class Command:
    """`suffixes` are the numbers in the header, like the 2 of OUTPut2; each defaults to 1."""

    suffixes: tuple[int, ...]
    arguments: tuple[str, ...]
    block: bytes | None


Handler = Callable[[Command], str | bytes | None]


@dataclass(frozen=True)
class Setting:
    """A value that is set and queried. `accept` checks it and returns the form to store."""

    default: str
    accept: Callable[[str], str] = str


class ScpiEmulator(Emulator):
    """Fill `handlers` and `settings`, keyed like `OUTPut#:STATe` or `SYSTem:ERRor[:NEXT]?`."""

    def __init__(self, init: Mapping[str, Any] | None = None, *, port: int = 0) -> None:
        super().__init__(init, port=port)
        self.lock = threading.RLock()
        self.errors: list[str] = []
        self.settings: dict[str, Setting] = {}
        self.handlers: dict[str, Handler] = {
            "*OPC?": lambda _: "1",
            "*WAI": lambda _: None,
            "*CLS": lambda _: self.errors.clear(),
            "SYSTem:ERRor[:NEXT]?": lambda _: self._next_error(),
            "SYSTem:ERRor:CODE[:NEXT]?": lambda _: self._next_error().partition(",")[0],
        }
        self._values: dict[tuple[str | int, ...], str] = {}

    def open(self) -> None:
        self._server = LoopbackServer(self._serve, port=self.port)

    def close(self) -> None:
        self._server.close()

    @property
    def connection(self) -> dict[str, Any]:
        return {"address": f"TCPIP::127.0.0.1::{self._server.port}::SOCKET", "visalib": "@py"}

    def value(self, setting: str, *suffixes: int) -> str:
        return self._values.get((setting, *suffixes), self.settings[setting].default)

    def reset_settings(self) -> None:
        self._values.clear()

    def execute(self, text: str, block: bytes | None = None) -> str | bytes | None:
        """Carry out one command and return its reply. A `ConnectionError` drops the client."""
        header, *rest = text.split(maxsplit=1)
        with self.lock:
            try:
                return self._dispatch(header, _split_arguments("".join(rest)), block)
            except ScpiError as error:
                self.queue_error(error)
            except (ValueError, IndexError) as error:
                self.queue_error(ScpiError(-220, f"Parameter error; {header}: {error}"))
        return None

    def queue_error(self, error: ScpiError) -> None:
        self.errors[_LONGEST_ERROR_QUEUE - 1 :] = []
        self.errors.append(str(error))

    def _dispatch(
        self, header: str, arguments: tuple[str, ...], block: bytes | None
    ) -> str | bytes | None:
        for pattern, handler in self.handlers.items():
            if (suffixes := _match(pattern, header)) is not None:
                return handler(Command(suffixes, arguments, block))
        for pattern, setting in self.settings.items():
            if (suffixes := _match(pattern, header.removesuffix("?"))) is not None:
                if header.endswith("?"):
                    return self.value(pattern, *suffixes)
                self._values[pattern, *suffixes] = setting.accept(arguments[0])
                return None
        raise ScpiError(-113, f"Undefined header; {header}")

    def _next_error(self) -> str:
        return self.errors.pop(0) if self.errors else '0,"No error"'

    def _serve(self, client: socket.socket) -> None:
        with client.makefile("rb") as stream:
            try:
                for text, block in _read_commands(stream):
                    reply = self.execute(text, block)
                    if isinstance(reply, bytes):
                        size = str(len(reply))
                        client.sendall(f"#{len(size)}{size}".encode() + reply + b"\n")
                    elif reply is not None:
                        client.sendall(reply.encode("latin-1", "replace") + b"\n")
                    else:
                        _acknowledge_now(client)
            except ScpiError as error:
                self.queue_error(error)


def number(low: float, high: float) -> Callable[[str], str]:
    def accept(text: str) -> str:
        if not low <= float(text) <= high:
            raise ScpiError(-222, f"Data out of range; {text} is not in {low:g} to {high:g}")
        return text

    return accept


def one_of(*choices: str) -> Callable[[str], str]:
    """Accepts the long or short form of a choice, and stores the short one."""

    def accept(text: str) -> str:
        for choice in choices:
            short = re.sub("[a-z]", "", choice)
            if text.upper() in (choice.upper(), short):
                return short
        raise ScpiError(-224, f"Illegal parameter value; {text}")

    return accept


def switch(text: str) -> str:
    return "1" if one_of("0", "1", "ON", "OFF")(text) in ("1", "ON") else "0"


def _acknowledge_now(client: socket.socket) -> None:
    # A client that delays small packets would otherwise wait 40 ms after every command.
    with contextlib.suppress(AttributeError):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


def _read_commands(stream: BufferedReader) -> Iterator[tuple[str, bytes | None]]:
    """Commands end at a newline, a semicolon, or the end of a block, which is framed by length."""
    text = bytearray()
    quoted = False
    while byte := stream.read(1):
        block = None
        quoted ^= byte == b'"'
        if byte == b"#" and not quoted:
            if (block := _read_block(stream)) is None:
                return
        elif byte != b"\n" and (byte != b";" or quoted):
            text += byte
            if len(text) > _LONGEST_COMMAND:
                raise ScpiError(-223, "Too much data")
            continue
        if command := text.decode("latin-1").strip():
            yield command, block
        text, quoted = bytearray(), False


def _read_block(stream: BufferedReader) -> bytes | None:
    """The data of a definite-length block, or None if the client left before its end."""
    digits = stream.read(1)
    size = stream.read(int(digits)) if digits.isdigit() else b""
    if not size.isdigit():
        raise ScpiError(-161, "Invalid block data")
    data = stream.read(int(size))
    return data if len(data) == int(size) else None


def _split_arguments(text: str) -> tuple[str, ...]:
    arguments = []
    position = 0
    while position < len(text):
        if (match := _ARGUMENT.match(text, position)) is None:
            raise ScpiError(-102, f"Syntax error; {text}")
        arguments.append(match[2].strip() if match[1] is None else match[1].replace('""', '"'))
        position = match.end()
    return tuple(arguments)


def _match(pattern: str, header: str) -> tuple[int, ...] | None:
    match = _compiled(pattern).fullmatch(":" + header.removeprefix(":"))
    return None if match is None else tuple(int(group or 1) for group in match.groups())


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """Lower-case letters and [bracketed] parts may be left out; # is an optional number."""
    rooted = pattern if pattern.startswith("[:") else ":" + pattern
    regex = re.sub(r"[*?]", lambda mark: "\\" + mark[0], rooted)
    regex = re.sub(r"[a-z]+", lambda tail: f"[{tail[0]}]", regex)
    regex = regex.replace("[", "(?:").replace("]", ")?").replace("#", r"(\d{1,5})?")
    return re.compile(regex, re.IGNORECASE)

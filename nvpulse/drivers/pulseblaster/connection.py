"""One board behind the `spinapi` wrapper, whose library has one selected board for the process."""

import contextlib
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType

from nvpulse.drivers.pulseblaster.words import Board, Word
from nvpulse.errors import InputError, InstrumentError, quote
from nvpulse.extras import import_extra

_selection = threading.RLock()
_MOST_BOARDS = 32


class Connection:
    def __init__(self, address: object, board: Board, library: object) -> None:
        if (
            not re.fullmatch("[0-9]{1,2}", text := str(address).strip())
            or int(text) >= _MOST_BOARDS
        ):
            raise InputError(
                f"Address {quote(address)}: give the PulseBlaster's board number, from 0 to "
                f"{_MOST_BOARDS - 1}. A lone board is 0."
            )
        if not isinstance(library, ModuleType | None):
            raise InputError(f"library: {quote(library)} is not a module. Leave this key out.")
        self.number = int(text)
        self.api = library or _installed_wrapper()
        self._board = board
        self._is_open = False

    def open(self) -> None:
        """Changes no output, and leaves a running program alone."""
        try:
            with _selection, self._reported():
                count = self.api.pb_count_boards()
        except (OSError, UnboundLocalError) as error:  # the second: neither Windows nor Linux
            raise InstrumentError(
                f"SpinCore's SpinAPI library cannot be loaded ({error}). Install it on Windows, "
                "or libusb-0.1 on Linux"
            ) from error
        if self.number >= count:
            raise InstrumentError(f"there is no PulseBlaster {self.number}: SpinAPI finds {count}")
        with _selection, self._reported():
            self.api.pb_select_board(self.number)
            self.api.pb_init()
            self._is_open = True

    def close(self) -> None:
        """Leaves a running program alone. Any later call opens the board again."""
        if self._is_open:
            with self._selected():
                self._is_open = False  # the library forgets the board even if closing fails
                self.api.pb_close()

    def status(self) -> str:
        with self._selected():
            bits = self.api.pb_read_status()
        if all(bits.values()):  # the wrapper reads an error code of -1 as four set bits
            raise InstrumentError(f"PulseBlaster {self.number} does not answer")
        states = ("waiting", "running", "reset", "stopped")
        return next((state for state in states if bits[state]), "unknown")

    def versions(self) -> tuple[str, str | None]:
        """Of the library, and of the firmware if it has a number."""
        with self._selected():
            firmware = self.api.pb_get_firmware_id()
            library = _text(self.api.pb_get_version())
        return library, f"{firmware >> 8}-{firmware & 0xFF}" if firmware else None

    def program(self, words: Sequence[Word], progress: Callable[[float, float], None]) -> None:
        with self._selected():
            self.api.pb_stop()
            # The library turns times into ticks with whatever clock it was last told.
            self.api.pb_core_clock(float(self._board.clock / 10**6))
            self.api.pb_start_programming(self.api.PULSE_PROGRAM)
            for address, (flags, ticks, opcode, data) in enumerate(words):
                length = float(self._board.nanoseconds(ticks))
                if (stored := self.api.pb_inst_pbonly(flags, opcode, data, length)) != address:
                    raise InstrumentError(f"SpinAPI put word {address} at address {stored}")
                if address % 256 == 0:
                    progress(address, len(words))
            self.api.pb_stop_programming()
            self.api.pb_reset()
        progress(len(words), len(words))

    def start(self) -> None:
        with self._selected():
            self.api.pb_start()

    def stop(self) -> None:
        """Depending on the firmware, the outputs go low or keep their levels."""
        with self._selected():
            self.api.pb_stop()

    @contextlib.contextmanager
    def _selected(self) -> Iterator[None]:
        if not self._is_open:
            self.open()
        with _selection, self._reported():
            self.api.pb_select_board(self.number)
            yield

    @contextlib.contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            reason = _text(error.args[0] if error.args else None) or "SpinAPI gives no reason"
            raise InstrumentError(f"PulseBlaster {self.number}: {reason}") from error


def _installed_wrapper() -> ModuleType:
    module = import_extra("spinapi", "spinapi")
    if not hasattr(module, "__path__"):
        # SpinCore's own wrapper has the same name, but returns error codes instead of raising.
        raise InputError(f"{module.__file__} hides the package spinapi. Rename or move that file.")
    return module


def _text(message: object) -> str:
    return (
        message.decode(errors="replace") if isinstance(message, bytes) else str(message or "")
    ).strip()

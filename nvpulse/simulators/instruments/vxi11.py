"""The core channel of VXI-11, the protocol behind addresses like TCPIP0::HOST::inst0::INSTR.

Its calls are ONC RPC over TCP (RFC 5531), with big-endian words and data padded to four bytes.
"""

import io
import socket
import struct
from collections.abc import Callable, Iterable
from typing import BinaryIO

Answer = Callable[[BinaryIO, bool], Iterable[tuple[bytes, float]]]
"""Takes a message, and whether it discards an unread reply. Gives replies and seconds taken."""

_CREATE_LINK, _WRITE, _READ, _CLEAR, _DESTROY_LINK = 10, 11, 12, 15, 23
_UNSUPPORTED, _TIMED_OUT = 8, 15
_ENDS_MESSAGE, _STOPS_AT_CHARACTER = 8, 128
_FILLED, _MET_CHARACTER, _ENDED = 1, 2, 4
_LAST_FRAGMENT = 2**31
_LARGEST_WRITE = 2**20


class Link:
    """One client's connection. A read that would outlast its timeout fails at once."""

    def __init__(self, answer: Answer) -> None:
        self._answer = answer
        self._message = bytearray()
        self._reply = bytearray()
        self._busy = 0.0  # seconds until the instrument has caught up

    def serve(self, client: socket.socket) -> None:
        with client.makefile("rb") as stream:
            while call := _read_record(stream):
                try:
                    number, procedure, arguments = _parse_call(call)
                    result = self._call(procedure, arguments)
                except struct.error:
                    return
                reply = _words(number, 1, 0, 0, 0, 0) + result  # accepted, and carried out
                client.sendall(_words(_LAST_FRAGMENT | len(reply)) + reply)

    def _call(self, procedure: int, arguments: bytes) -> bytes:
        if procedure == _CREATE_LINK:
            return _words(0, 1, 0, _LARGEST_WRITE)
        if procedure == _WRITE:
            *_, flags, size = struct.unpack_from(">5I", arguments)
            self._write(arguments[20 : 20 + size], bool(flags & _ENDS_MESSAGE))
            return _words(0, size)
        if procedure == _READ:
            _, size, milliseconds, _, flags, character = struct.unpack_from(">6I", arguments)
            stop = character % 256 if flags & _STOPS_AT_CHARACTER else None
            return self._read(size, milliseconds / 1000, stop)
        if procedure == _CLEAR:
            self._message.clear()
            self._reply.clear()
        return _words(0 if procedure in (_CLEAR, _DESTROY_LINK) else _UNSUPPORTED)

    def _write(self, data: bytes, is_last: bool) -> None:
        self._message += data
        if not is_last:
            return
        message, interrupts = io.BytesIO(self._message + b"\n"), bool(self._reply)
        self._message.clear()
        self._reply.clear()
        for reply, seconds in self._answer(message, interrupts):
            self._reply += reply
            self._busy += seconds

    def _read(self, size: int, timeout: float, stop: int | None) -> bytes:
        is_late = self._busy > timeout
        self._busy = max(self._busy - timeout, 0)
        if is_late or not self._reply:
            return _words(_TIMED_OUT, 0, 0)
        reason = _FILLED
        if stop is not None and (at := self._reply.find(stop, 0, size)) >= 0:
            size, reason = at + 1, _MET_CHARACTER
        data = bytes(self._reply[:size])
        del self._reply[:size]
        reason = reason if self._reply else _ENDED
        return _words(0, reason, len(data)) + data + bytes(-len(data) % 4)


def _words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _read_record(stream: BinaryIO) -> bytes:
    """Empty if the client has left, or sends more than it was told that it may."""
    record = b""
    while len(header := stream.read(4)) == 4:
        is_last, size = divmod(int.from_bytes(header, "big"), _LAST_FRAGMENT)
        if len(record) + size > 2 * _LARGEST_WRITE or len(data := stream.read(size)) < size:
            break
        record += data
        if is_last:
            return record
    return b""


def _parse_call(call: bytes) -> tuple[int, int, bytes]:
    number, *_, procedure = struct.unpack_from(">6I", call)
    position = 24
    for _ in ("credentials", "verifier"):
        (size,) = struct.unpack_from(">4xI", call, position)
        position += 8 + size + -size % 4
    return number, procedure, call[position:]

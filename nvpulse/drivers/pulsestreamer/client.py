"""The vendor's client, made to reach one IPv4 address and nothing else, in silence."""

import contextlib
import io
import re
import socket
from dataclasses import dataclass
from functools import cache
from http.client import HTTPConnection
from ipaddress import IPv4Address
from typing import Any

from nvpulse.drivers import traffic
from nvpulse.drivers.pulsestreamer.steps import Steps
from nvpulse.errors import InputError, InstrumentError, quote
from nvpulse.extras import import_extra

_ADDRESS = re.compile(r"([0-9.]{7,15})(?::([0-9]{1,5}):([0-9]{1,5}))?")


@dataclass(frozen=True)
class Endpoint:
    """The ports are fixed on the device. They differ only behind a tunnel, or in an emulator."""

    host: str
    rpc_port: int = 8050
    binary_port: int = 21328

    @classmethod
    def parse(cls, address: object) -> "Endpoint":
        """From `IP` or `IP:RPC_PORT:BINARY_PORT`."""
        if isinstance(address, str) and (match := _ADDRESS.fullmatch(address.strip())):
            ports = [int(port) for port in match.groups()[1:] if port]
            with contextlib.suppress(ValueError):
                host = IPv4Address(match[1])
                is_one_device = not (host.is_unspecified or host.is_multicast or host.is_reserved)
                if is_one_device and all(0 < port < 2**16 for port in ports):
                    return cls(str(host), *ports)
        raise InputError(
            f"Address {quote(address)}: give the Pulse Streamer's IPv4 address, as four numbers "
            "with dots between. Host names and serial numbers are not looked up."
        )


def connect(endpoint: Endpoint, timeout: float) -> Any:
    """A `pulsestreamer.PulseStreamer` with `send_steps`, `open_binary_port` and `disconnect`."""
    client_class = _client_class()
    try:
        return client_class(endpoint, timeout)
    except Exception as error:
        raise InstrumentError(f"no Pulse Streamer answers at {endpoint.host} ({error})") from error


def vendor() -> Any:
    return import_extra("pulsestreamer", "pulsestreamer")


@cache
def _client_class() -> type:
    return type("Client", (_Direct, vendor().PulseStreamer), {})


class _Direct:
    """Replaces how the client connects. Its own way prints, and obeys proxy variables."""

    _socket: socket.socket | None = None
    _has_binary = False

    def __init__(self: Any, endpoint: Endpoint, timeout: float) -> None:
        from tinyrpc import RPCClient
        from tinyrpc.protocols.jsonrpc import JSONRPCProtocol

        self._endpoint, self._timeout = endpoint, timeout
        self.protocol = "JSON-RPC"
        self.proxy = RPCClient(JSONRPCProtocol(), _Transport(endpoint, timeout)).get_proxy()
        self.firmware = firmware = self.proxy.getFirmwareVersion()
        # Its greeting urges a firmware update whenever the version numbers differ.
        with contextlib.redirect_stdout(io.StringIO()):
            vendor().pulse_streamer_base.PulseStreamerBase.__init__(self, endpoint.host, firmware)

    def open_binary_port(self: Any) -> bool:
        if not self.is_socket_alive():
            self.disconnect()
        return self._has_binary and self._PulseStreamerBase__connect_binary()

    def send_steps(self: Any, steps: Steps, runs: int, final: Any) -> None:
        """`stream` through the binary port, ending in the `OutputState` that is `final`."""
        # Never by JSON-RPC. Clients up to 1.7 pack its steps big-endian and 2.1 little-endian,
        # and in the wrong order 3 µs of laser last 3 s.
        if not self.open_binary_port():
            raise InstrumentError(
                f"port {self._endpoint.binary_port} of {self._endpoint.host} is closed, and "
                "uploads need it. Open it in the firewall or the tunnel"
            )
        traffic.note(self._endpoint.host, "stream of %s steps, %s runs", len(steps), runs)
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                self.stream(steps, runs, final)
        except BaseException:
            self.disconnect()  # a late reply must not answer the next upload
            raise

    def disconnect(self) -> None:
        """Close the binary connection. The next upload opens a new one."""
        if self._socket is not None:
            self._socket.close()
        self._socket = None

    def _PulseStreamerBase__connect_binary(self: Any) -> bool:
        if self._socket is None:
            with contextlib.suppress(OSError):
                place = (self._endpoint.host, self._endpoint.binary_port)
                self._socket = socket.create_connection(place, self._timeout)
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._set_keepalive()
        return self._socket is not None


class _Transport:
    """Carries tinyrpc's messages. `http.client` knows no proxies and follows no redirects."""

    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self._endpoint, self._timeout = endpoint, timeout

    def send_message(self, message: bytes, expect_reply: bool = True) -> bytes:
        host, port = self._endpoint.host, self._endpoint.rpc_port
        with contextlib.closing(HTTPConnection(host, port, self._timeout)) as connection:
            traffic.note(host, "Querying: %s", message.decode())
            connection.request("POST", "/json-rpc", message)
            reply = connection.getresponse()
            body = reply.read()
        traffic.note(host, "Response: %s", body.decode(errors="replace"))
        if reply.status != 200 and b"jsonrpc" not in body:
            raise InstrumentError(f"{host}:{port} answers HTTP {reply.status}, not JSON-RPC")
        return body

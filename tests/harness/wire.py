"""A phone's sockets. Each has a thread that hands over what arrives, one message at a time."""

import base64
import contextlib
import os
import re
import select
import socket
import ssl
import threading
from collections.abc import Callable

from .process import PATIENCE

Address = tuple[str, int]
Deliver = Callable[[bytes, Address, Callable[[bytes], object]], None]

TEXT, BINARY, CLOSE, PING, PONG = 1, 2, 8, 9, 10


def bound(kind: socket.SocketKind, local: Address) -> socket.socket:
    made = socket.socket(socket.AF_INET6 if ":" in local[0] else socket.AF_INET, kind)
    if kind == socket.SOCK_STREAM:
        # A phone listens on the port that it also connects from.
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    made.settimeout(PATIENCE)
    made.bind(local)
    return made


class Wire:
    def __init__(self, opened: socket.socket, deliver: Deliver) -> None:
        self.socket, self._deliver = opened, deliver
        self.local: Address = opened.getsockname()[:2]
        # Set once either end has closed it.
        self.closed = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def send(self, data: bytes, to: Address) -> None:
        raise NotImplementedError

    def _read(self) -> None:
        raise NotImplementedError

    def _run(self) -> None:
        poller = select.poll()
        poller.register(self.socket, select.POLLIN)
        with contextlib.suppress(OSError, EOFError):
            while poller.poll() and not self.closed.is_set():
                self._read()
        self.closed.set()

    def close(self) -> None:
        self.closed.set()
        # This wakes the thread, even on a UDP socket, where it also reports an error.
        with contextlib.suppress(OSError):
            socket.socket.shutdown(self.socket, socket.SHUT_RDWR)
        self._thread.join()
        self.socket.close()


class Datagrams(Wire):
    def send(self, data: bytes, to: Address) -> None:
        self.socket.sendto(data, to)

    def _read(self) -> None:
        data, source = self.socket.recvfrom(65535)
        self._deliver(data, source[:2], lambda reply: self.send(reply, source))


class Stream(Wire):
    """TCP or TLS. A keep-alive's CRLF is handed over like a message."""

    def __init__(self, opened: socket.socket, deliver: Deliver) -> None:
        self._remote: Address = opened.getpeername()[:2]
        self._buffer = b""
        # OpenSSL allows one thread at a time on a connection.
        self._lock = threading.Lock()
        super().__init__(opened, deliver)

    def send(self, data: bytes, to: Address | None = None) -> None:
        with self._lock:
            self.socket.settimeout(PATIENCE)
            self.socket.sendall(data)

    def _read(self) -> None:
        with self._lock:
            self.socket.setblocking(False)
            try:
                data = self.socket.recv(65536)
            except (BlockingIOError, ssl.SSLWantReadError):
                return
        if not data:
            raise EOFError
        self._buffer += data
        while (whole := self._next()) is not None:
            self._deliver(whole, self._remote, self.send)

    def _take(self, size: int) -> bytes | None:
        if len(self._buffer) < size:
            return None
        taken, self._buffer = self._buffer[:size], self._buffer[size:]
        return taken

    def _next(self) -> bytes | None:
        if blank := re.match(rb"(\r\n){1,2}", self._buffer):
            return self._take(blank.end())
        head, found, _ = self._buffer.partition(b"\r\n\r\n")
        length = re.search(rb"\n(?:content-length|l)\s*:\s*(\d+)", head, re.I)
        return self._take(len(head) + 4 + (int(length[1]) if length else 0)) if found else None


class WebSocket(Stream):
    """The client's end of RFC 6455, with the subprotocol of RFC 7118."""

    def __init__(self, opened: socket.socket, deliver: Deliver, host: str) -> None:
        key = base64.b64encode(os.urandom(16)).decode()
        opened.sendall(
            f"GET / HTTP/1.1\r\nHost: {host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
            f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\n"
            "Sec-WebSocket-Protocol: sip\r\n\r\n".encode()
        )
        answer = b""
        while not answer.endswith(b"\r\n\r\n") and (byte := opened.recv(1)):
            answer += byte
        if not answer.startswith(b"HTTP/1.1 101") or b"protocol: sip" not in answer.lower():
            raise ConnectionError(f"the upgrade was refused: {answer!r}")
        self._fragments = b""
        super().__init__(opened, deliver)

    def send(self, data: bytes, to: Address | None = None) -> None:
        self.send_frame(TEXT if data.isascii() else BINARY, data)

    def send_frame(self, opcode: int, data: bytes, final: bool = True) -> None:
        size, mask = len(data), os.urandom(4)
        short, width = (size, 0) if size < 126 else (126, 2) if size < 65536 else (127, 8)
        head = bytes([final << 7 | opcode, 0x80 | short]) + (size.to_bytes(width) if width else b"")
        super().send(head + mask + bytes(byte ^ mask[at % 4] for at, byte in enumerate(data)))

    def _next(self) -> bytes | None:
        while len(self._buffer) >= 2:
            start = 2 + {126: 2, 127: 8}.get(self._buffer[1], 0)
            size = int.from_bytes(self._buffer[2:start]) if start > 2 else self._buffer[1]
            if (frame := self._take(start + size)) is None:
                break
            opcode, payload = frame[0] & 15, frame[start:]
            if opcode == CLOSE:
                raise EOFError
            if opcode == PING:
                self.send_frame(PONG, payload)
            elif opcode != PONG:
                self._fragments += payload
                if frame[0] & 0x80:
                    whole, self._fragments = self._fragments, b""
                    return whole
        return None


class Acceptor(Wire):
    """Takes the TCP connections that a server opens to a phone's Contact."""

    def __init__(self, local: Address, deliver: Deliver) -> None:
        self.accepted: list[Stream] = []
        listener = bound(socket.SOCK_STREAM, local)
        listener.listen()
        super().__init__(listener, deliver)

    def _read(self) -> None:
        self.accepted.append(Stream(self.socket.accept()[0], self._deliver))

    def close(self) -> None:
        super().close()
        for stream in self.accepted:
            stream.close()

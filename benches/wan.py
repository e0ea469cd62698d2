"""A network with delay between namespaces, made of tun devices, for kernels without netem."""

import fcntl
import os
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from harness import Namespace

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x4004_54CA, 0x0001, 0x1000
MTU = 1500
TICK = 0.001


class Wan:
    """Carries IPv4 between its hosts, each packet after `delay` seconds. It has no way out."""

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._devices: dict[bytes, int] = {}
        self._cut: set[bytes] = set()
        self._owned = ExitStack()
        self._closing = False
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def host(self, address: str) -> Namespace:
        namespace = self._owned.enter_context(Namespace.new())
        with namespace.entered():
            device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            self._owned.callback(os.close, device)
            fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", b"wan", IFF_TUN | IFF_NO_PI))
        namespace.ip(f"address add {address}/24 dev wan")
        namespace.ip(f"link set dev wan mtu {MTU} txqueuelen 20000 up")
        self._devices = self._devices | {socket.inet_aton(address): device}
        return namespace

    @contextmanager
    def cut_off(self, address: str) -> Iterator[None]:
        """Drops all that the host sends or is sent, and tells nobody."""
        self._cut.add(socket.inet_aton(address))
        try:
            yield
        finally:
            self._cut.remove(socket.inet_aton(address))

    def _carry(self) -> None:
        in_flight: deque[tuple[float, bytes]] = deque()
        while not self._closing:
            now = time.monotonic()
            for address, device in self._devices.items():
                with suppress(BlockingIOError):
                    while packet := os.read(device, MTU):
                        if packet[0] >> 4 == 4 and address not in self._cut:
                            in_flight.append((now + self._delay, packet))
            while in_flight and in_flight[0][0] <= now:
                packet = in_flight.popleft()[1]
                to = packet[16:20]
                if to in self._devices and to not in self._cut:
                    os.write(self._devices[to], packet)
            time.sleep(TICK)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._thread.join()
        self._owned.close()

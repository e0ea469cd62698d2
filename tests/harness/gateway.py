"""A trunk's gateway: a phone that also answers probes."""

from collections.abc import Callable

from .message import Message
from .phone import Phone
from .wire import Address


class Gateway(Phone):
    """Answers each OPTIONS with `health`, or not at all while that is None."""

    health: int | None = 200
    probes = 0

    def __init__(self, host: str, server: Address = ("127.0.0.1", 5060)) -> None:
        super().__init__("+15550100", server, domain="gateway.test", local=(host, 5060))

    def _arrived(self, data: bytes, source: Address, back: Callable[[bytes], object]) -> None:
        if not data.startswith(b"OPTIONS "):
            return super()._arrived(data, source, back)
        self.probes += 1
        if status := self.health:
            probe = Message.parse(data)
            probe.back = back
            self.reply(probe, status)

    def calls(self) -> set[str]:
        """The Call-ID of every INVITE that has come."""
        invites = (data for data in list(self.history) if data.startswith(b"INVITE "))
        return {Message.parse(data)["Call-ID"] for data in invites}

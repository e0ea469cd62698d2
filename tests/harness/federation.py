"""Joins servers into a federation, as two operators would."""

from collections.abc import Sequence
from typing import Any

from .process import DOMAIN, PATIENCE, host_port, wait_until
from .server import Server

PORT = 5065
LINKS = (f"tcp dport {PORT}", f"tcp sport {PORT}")


def card(server: Server) -> str:
    """Gives the server a federation listener, and returns its [[peer]] block."""
    server.configure(federation={"listen": host_port(server.host, PORT)})
    return server.cli("peer", "card")


def federate(servers: Sequence[Server], **domain: Any) -> None:
    """The first becomes the primary of DOMAIN. `domain` holds further keys for its block."""
    cards = "\n".join(map(card, servers))
    primary, *backups = (server.name for server in servers)
    for server in servers:
        server.configure(
            cards, domain=[{"name": DOMAIN, "primary": primary, "backups": backups, **domain}]
        )


def peer(server: Server, name: str) -> dict[str, Any]:
    """What `server` says of one peer."""
    found: dict[str, Any] = next(
        item for item in server.api("GET", "/peers")["items"] if item["name"] == name
    )
    return found


def await_sync(servers: Sequence[Server], timeout: float = PATIENCE) -> None:
    """Until each has all that the others have, and can pass calls to them."""

    def settled() -> bool:
        views = (peer(one, two.name) for one in servers for two in servers if one is not two)
        return all(v["in_sync"] and v["carries_calls"] and not v["backlog"] for v in views)

    wait_until(settled, "the members to be in sync", timeout)


def start_all(servers: Sequence[Server]) -> None:
    """Side by side, so that none waits for a peer that has yet to be started."""
    for server in servers:
        server.start(wait=False)
    for server in servers:
        wait_until(server.ready, f"/readyz of {server.name}")
    await_sync(servers)

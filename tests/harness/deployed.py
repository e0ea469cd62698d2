"""Runs the files of deploy/ as they are, with their addresses on the test's own loopback."""

import shutil
import tomllib
from collections.abc import Callable
from pathlib import Path

from .network import run
from .server import ROOT, Server

DEPLOY = ROOT / "deploy"


def add_addresses(*addresses: str) -> None:
    """The test's namespace has no way out, so any address can be its own."""
    for address in addresses:
        run("ip", "address", "add", address, "dev", "lo", *(["nodad"] if ":" in address else []))


def example(make_server: Callable[..., Server], name: str) -> Server:
    """A stopped server with an example's configuration and script."""
    folder: Path = DEPLOY / "examples" / name
    server = make_server("a", "192.0.2.10", http={"listen": "127.0.0.1:9060"})
    server.configure(**tomllib.loads((folder / "tandem.toml").read_text()))
    shutil.copy(folder / "route.lua", server.folder)
    return server

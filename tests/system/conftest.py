"""Each test has a network of its own, with only loopback, so ports are fixed and nothing leaves."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

pytest.register_assert_rewrite("harness")

from harness import Namespace, Server, isolate  # noqa: E402
from harness.network import gain_privilege  # noqa: E402


def pytest_configure() -> None:
    gain_privilege()


@pytest.fixture(autouse=True)
def network() -> Iterator[Namespace]:
    isolate()
    with Namespace() as namespace:
        yield namespace


@pytest.fixture
def stack(network: Namespace) -> Iterator[ExitStack]:
    """Closes what a test gives it: `stack.enter_context(Sipp.callee(...))`."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def make_server(tmp_path: Path, stack: ExitStack) -> Iterator[Callable[..., Server]]:
    """Takes the arguments of `Server` after the folder. The server has no users and is stopped."""
    made: list[Server] = []

    def make(name: str = "a", *arguments: Any, **sections: Any) -> Server:
        made.append(stack.enter_context(Server(tmp_path / name, name, *arguments, **sections)))
        return made[-1]

    yield make
    for server in made:
        print(f"--- log of {server.name}\n{server.log()[-8000:]}")
    assert not any("panicked" in server.log() for server in made)


@pytest.fixture
def stopped(make_server: Callable[..., Server]) -> Server:
    """A configured server with no users, not yet started."""
    return make_server()


@pytest.fixture
def server(stopped: Server) -> Server:
    """A running server with the users alice, bob and carol."""
    stopped.add_users(["alice", "bob", "carol"])
    return stopped.start()

"""A full disk. test_transports.py has running out of descriptors."""

import ctypes
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import Server, wait_until, whole_call
from harness.network import run

CLONE_NEWNS = 0x2_0000


def mount_small_disk(folder: Path) -> None:
    """Only this thread and its children see it, and it goes when they do."""
    assert ctypes.CDLL(None).unshare(CLONE_NEWNS) == 0
    run("mount", "--make-rprivate", "/")
    folder.mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", "size=8m,mode=700", "small", str(folder))


def fill_and_free(server: Server) -> None:
    disk = server.folder / "data"
    mount_small_disk(disk)
    server.add_users(["alice", "bob"])
    server.start()
    with pytest.raises(OSError, match="No space left"):
        (disk / "ballast").write_bytes(os.urandom(8 << 20))

    alice, bob = server.phone("alice"), server.registered("bob")
    server.process.wait_for_log("the store cannot write.*full")
    whole_call(alice, bob)
    assert server.ready()
    assert server.metric("tandem_store_up") == 0
    assert server.metric("tandem_store_errors_total", operation="write") > 0
    wait_until(lambda: server.metric("tandem_call_records_unsaved") == 1, "the record to wait")

    (disk / "ballast").unlink()
    waiting = ("tandem_store_backlog", "tandem_call_records_unsaved")
    wait_until(lambda: not any(map(server.metric, waiting)), "everything to be written")
    wait_until(lambda: server.metric("tandem_store_up"), "the store to be reported up")
    server.kill()
    server.start()
    whole_call(alice, bob)
    assert len(json.loads(server.cli("contact", "list", "--json"))) == 1


@pytest.mark.parametrize("records", ["store", "file"])
def test_a_full_disk_is_survived_and_reported(stopped: Server, records: str) -> None:
    stopped.configure(calls={"records": records})
    with ThreadPoolExecutor(1) as thread:
        thread.submit(fill_and_free, stopped).result()

"""Holds a process to a share of a core or to an amount of memory. It needs root."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

MOUNT = Path("/sys/fs/cgroup")
UNIFIED = (MOUNT / "cgroup.controllers").exists()


def _home(controller: str, pid: int) -> Path:
    for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if UNIFIED and not controllers:
            return MOUNT / path.lstrip("/")
        if controller in controllers.split(","):
            return MOUNT / controller / path.lstrip("/")
    raise RuntimeError(f"there is no {controller} controller")


@contextmanager
def _held(pid: int, controller: str, limits: dict[str, object]) -> Iterator[None]:
    home = _home(controller, pid)
    # In version 2 a group that holds processes cannot pass controllers to children.
    parent = home.parent if UNIFIED and home != MOUNT else home
    if UNIFIED:
        (parent / "cgroup.subtree_control").write_text(f"+{controller}")
    group = parent / f"tandem-bench-{os.getpid()}"
    group.mkdir()
    with ExitStack() as undo:
        undo.callback(group.rmdir)
        for name, value in limits.items():
            (group / name).write_text(str(value))
        (group / "cgroup.procs").write_text(str(pid))
        try:
            yield
        finally:
            with suppress(ProcessLookupError):
                (home / "cgroup.procs").write_text(str(pid))


def memory_cap(pid: int, mb: int) -> AbstractContextManager[None]:
    return _held(pid, "memory", {"memory.max" if UNIFIED else "memory.limit_in_bytes": mb * 10**6})


def cpu_cap(pid: int, share: float, period_us: int) -> AbstractContextManager[None]:
    """The kernel takes no quota below 1 ms for each period."""
    quota = round(share * period_us)
    if UNIFIED:
        return _held(pid, "cpu", {"cpu.max": f"{quota} {period_us}"})
    return _held(pid, "cpu", {"cpu.cfs_period_us": period_us, "cpu.cfs_quota_us": quota})

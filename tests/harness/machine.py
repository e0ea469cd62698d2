"""A view of this machine whose changes vanish, for installing packages."""

import os
import subprocess
from pathlib import Path

from .process import Process

# With /run hidden, nothing in it can reach the machine's own systemd.
_MOUNTS = """
set -e
mount -t tmpfs -o mode=755 changes "$1"
for folder in etc usr var; do
    mkdir "$1/$folder" "$1/$folder.work"
    mount -t overlay -o "lowerdir=/$folder,upperdir=$1/$folder,workdir=$1/$folder.work" o "/$folder"
done
mount -t tmpfs -o mode=755 run /run
echo mounted
exec sleep infinity
"""


class Machine(Process):
    """A mount namespace with /etc, /usr and /var copied on write. It needs root."""

    def __init__(self, folder: Path) -> None:
        assert os.geteuid() == 0, (
            "this test needs root: a package makes a user of its own, and an ordinary user's "
            "namespace has room for only one; run tests/run as root"
        )
        (folder / "changes").mkdir()
        private = ["unshare", "--mount", "--propagation", "private"]
        super().__init__(
            [*private, "sh", "-c", _MOUNTS, "sh", str(folder / "changes")], folder / "machine.log"
        )
        self.wait_for_log(r"(?m)^mounted$")

    def command(self, *words: str | Path, user: str = "root") -> list[str | Path]:
        enter = ["nsenter", "--mount", "--target", str(self.child.pid)]
        become = ["setpriv", "--reuid", user, "--regid", user, "--init-groups", "--reset-env"]
        return [*enter, *become, *words]

    def run(self, *words: str | Path, user: str = "root") -> str:
        done = subprocess.run(self.command(*words, user=user), capture_output=True, text=True)
        assert done.returncode == 0, f"{words}: {done.stdout}{done.stderr}"
        return done.stdout

    def path(self, path: str) -> Path:
        """Where one of its files is seen from outside."""
        return Path(f"/proc/{self.child.pid}/root{path}")

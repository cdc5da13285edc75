"""Power loss for a real node. `kill -9` leaves the page cache alone, so it cannot show a missing fsync."""

import json
import shutil
from pathlib import Path

from tests.harness.daemons import with_hook

HOOK = Path(__file__).parent / "power"

FATES = {
    "nothing unsynced survives": lambda random: False,
    "names survive, bytes do not": lambda random: True,
    "some folders keep their names": lambda random: random.random() < 0.5,
}
"""Whether a folder has the names that it had at the cut, or those of its last sync."""


class Mains:
    """Restarts the node so that its syncs are recorded."""

    def __init__(self, node):
        self.node, self._ledger = node, node.data_dir.with_suffix(".ledger")
        node.stop()
        node.environment |= {
            **with_hook(HOOK),
            "POWER_LEDGER": str(self._ledger),
            "POWER_ROOT": str(node.data_dir),
        }
        self.switch_on()

    def switch_on(self):
        shutil.rmtree(self._ledger, ignore_errors=True)
        self._ledger.mkdir()
        self.node.start(wait=False)

    def cut(self, fate, random):
        self.node.kill()
        before = self.node.data_dir.rename(self.node.data_dir.with_suffix(".before"))
        present = {path.stat().st_ino: path for path in [before, *before.rglob("*")]}
        rebuilt = {}

        def rebuild(path, inode, is_folder):
            entry, current = self._ledger / str(inode), present.get(inode)
            if is_folder:
                path.mkdir()
                names = json.loads(entry.read_bytes()) if entry.exists() else {}
                if current and FATES[fate](random):
                    names = {child.name: (child.stat().st_ino, child.is_dir()) for child in current.iterdir()}
                for name, (child, child_is_folder) in names.items():
                    rebuild(path / name, child, child_is_folder)
            elif inode in rebuilt:
                path.hardlink_to(rebuilt[inode])
            else:
                # Zeros of the right length are the hardest loss to notice.
                lost = bytes(current.stat().st_size if current else 0)
                path.write_bytes(entry.read_bytes() if entry.exists() else lost)
                rebuilt[inode] = path

        rebuild(self.node.data_dir, before.stat().st_ino, True)
        shutil.rmtree(before)

"""A disk that forgets, tears and reorders whatever was not synced."""

from dataclasses import dataclass


class Killed(Exception):
    pass


@dataclass
class File:
    data: bytes = b""
    synced: int = 0


class FakeDisk:
    def __init__(self):
        self.files = {}
        self.directories = [{}]
        """The directory as last synced, then each state that it has had since."""
        self.operations_left = None
        self.syncs = 0

    def exists(self, name):
        return name in self.files

    def read(self, name, offset=0, size=-1):
        data = self.files[name].data[offset:]
        return data if size < 0 else data[:size]

    def append(self, name, data):
        self._operate()
        if name not in self.files:
            self.files[name] = File()
            self.directories.append(dict(self.files))
        self.files[name].data += data

    def sync(self, name):
        self._operate()
        self.syncs += 1
        self.files[name].synced = len(self.files[name].data)

    def rename(self, name, to):
        self._operate()
        self.files[to] = self.files.pop(name)
        self.directories.append(dict(self.files))

    def remove(self, name):
        self._operate()
        self.files.pop(name, None)
        self.directories.append(dict(self.files))

    def sync_directory(self):
        self._operate()
        self.directories = [dict(self.files)]

    def after_power_cut(self, random=None):
        """With no `random`, everything unsynced is lost."""
        disk = FakeDisk()
        for name in sorted({name for directory in self.directories for name in directory}):
            directory = random.choice(self.directories) if random else self.directories[0]
            if file := directory.get(name):
                data = file.data[: file.synced] + (_tear(file.data[file.synced :], random) if random else b"")
                disk.files[name] = File(data, len(data))
        disk.sync_directory()
        return disk

    def _operate(self):
        if self.operations_left == 0:
            raise Killed
        if self.operations_left is not None:
            self.operations_left -= 1


def _tear(tail, random):
    kept = tail[: random.choice([0, len(tail), random.randint(0, len(tail))])]
    if random.random() < 0.5:
        return kept
    start, end = sorted(random.randint(0, len(kept)) for _ in range(2))
    return kept[:start] + bytes(end - start) + kept[end:]

"""Reads the output of `git merge-tree -z --messages` as it arrives, and keeps a bounded part of it. Pure."""

_MAX_LISTING = 2 * 1024 * 1024
"""Enough for all three lines of every conflict that is reported."""
_COLLISION = b"CONFLICT (rename involved in collision)"


class MergeOutput:
    """It is a tree's id, the stages of the paths in conflict, an empty field, and then the messages."""

    def __init__(self) -> None:
        self.tree = b""
        self.stages: list[bytes] = []
        self.collisions: dict[bytes, bytes] = {}
        """By new path, the old path of each renamed file that has conflicts and meets another file there.

        Git merges the conflict markers with that other file. If that merge is clean, as it is with an empty
        file, git exits with success, and only this message tells of the conflict.
        """
        self._kept = 0
        self._rest = bytearray()
        self._message: list[bytes] | None = None

    @property
    def is_cut(self) -> bool:
        """It has enough conflicts, and must be fed no more."""
        return self._kept > _MAX_LISTING

    def feed(self, chunk: bytes) -> None:
        *ends, start = chunk.split(b"\0")
        for end in ends:
            self._take(bytes(self._rest + end))
            self._rest.clear()
        self._rest += start

    def _take(self, field: bytes) -> None:
        if not self.tree:
            self.tree = field
        elif self._message is not None:
            self._continue_message(self._message, field)
        elif field:
            self.stages.append(field)
            self._kept += len(field)
        else:
            self._message = []

    def _continue_message(self, message: list[bytes], field: bytes) -> None:
        """A message is a count, that many paths, a type and a text."""
        message.append(field)
        if message[0].isdigit() and len(message) < int(message[0]) + 3:
            return
        if message[3:4] == [_COLLISION] and message[0] == b"2":
            self.collisions[message[1]] = message[2]
            self._kept += len(message[1]) + len(message[2])
        message.clear()

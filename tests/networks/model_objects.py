"""The Git objects of the network model. They are written without git, and their links are remembered."""

import hashlib
import itertools
import os
import struct
import zlib

_WHO = "Tess Ter <tess@example.com> 1600000000 +0000"


class Objects:
    """Every object that has been made is loose in the working copy. `commits` is in the order of creation."""

    def __init__(self, work):
        self._folder = work.path / ".git/objects"
        self._reach, self._files = {}, {}
        self.commits, self.parents = [], {}
        self.new_blob = {}
        """By commit, the blob that it was the first to have."""

    def commit(self, parents, name, size=50):
        """It has its parents' files, and random bytes in the file of this name."""
        blob = self._write("blob", os.urandom(size), ())
        files = {n: oid for parent in parents for n, oid in self._files[parent].items()} | {name: blob}
        entries = (b"100644 %b\0%b" % (n.encode(), bytes.fromhex(files[n])) for n in sorted(files))
        tree = self._write("tree", b"".join(entries), files.values())
        lines = [
            f"tree {tree}",
            *(f"parent {each}" for each in parents),
            f"author {_WHO}",
            f"committer {_WHO}",
        ]
        commit = self._write("commit", "\n".join([*lines, "", "Change\n"]).encode(), [tree, *parents])
        self.commits.append(commit)
        self.parents[commit], self._files[commit], self.new_blob[commit] = parents, files, blob
        return commit

    def reach(self, oids):
        """These objects, and all that they lead to."""
        return set().union(*(self._reach[oid] for oid in oids))

    def parts(self, oid):
        """The object, and if it is a commit its tree and files."""
        history = self.reach(self.parents.get(oid, ()))
        return (self.reach([oid]) - history).union(self._files.get(oid, {}).values())

    def _write(self, kind, body, links):
        data = f"{kind} {len(body)}\0".encode() + body
        oid = hashlib.sha1(data).hexdigest()
        (self._folder / oid[:2]).mkdir(exist_ok=True)
        (self._folder / oid[:2] / oid[2:]).write_bytes(zlib.compress(data, 1))
        self._reach[oid] = {oid} | self.reach(links)
        return oid


def packs_in(directory):
    """By the inode of each pack of a replica, the ids of its objects."""
    packs = {}
    for index in directory.glob("objects/pack/*.idx"):
        data = index.read_bytes()
        (count,) = struct.unpack_from(">I", data, 1028)
        starts = itertools.islice(itertools.count(1032, 20), count)
        packs[index.with_suffix(".pack").stat().st_ino] = {data[at : at + 20].hex() for at in starts}
    return packs

"""The files that make a folder a bare repository. Writing them takes no process."""

from functools import cache
from pathlib import Path

from millpond.cluster.state.records import ObjectFormat, Repository
from millpond.node.git import fsck

FOLDERS = ("objects", "objects/info", "objects/pack", "refs")


def _format(object_format: ObjectFormat) -> str:
    text = "[core]\n\trepositoryformatversion = 1\n\tbare = true\n[extensions]\n"
    return text if object_format == "sha1" else text + f"\tobjectFormat = {object_format}\n"


def config_of(record: Repository) -> bytes:
    return _config(record.object_format, record.is_pool, record.origin is not None)


@cache
def _config(object_format: ObjectFormat, is_pool: bool, is_partial: bool) -> bytes:
    text = _format(object_format) + ("\tpreciousObjects = true\n" if is_pool else "")
    text += "[gc]\n\tauto = 0\n[fsck]\n" + "".join(f"\t{fault} = ignore\n" for fault in fsck.TOLERATED)
    text += "".join(f"\t{fault} = warn\n" for fault in fsck.ACCEPTABLE)
    # With no URL, stock git knows why blobs are missing, and cannot fetch them into a replica.
    return (text + ('[remote "origin"]\n\tpromisor = true\n' if is_partial else "")).encode()


def head_of(record: Repository) -> bytes:
    return b"ref: %b\n" % record.head


def make_scratch_repository(path: Path, object_format: ObjectFormat) -> None:
    path.mkdir()
    for folder in FOLDERS:
        (path / folder).mkdir()
    (path / "config").write_text(_format(object_format))
    (path / "HEAD").write_text("ref: refs/heads/main\n")

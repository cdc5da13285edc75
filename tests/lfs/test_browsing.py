"""With `lfs=true`, `raw` and `archive` send LFS objects in place of their pointers."""

import gzip
import io
import os
import tarfile
import zipfile
from pathlib import Path
from random import Random

import pytest

from millpond.errors import NotFound
from millpond.node.browse.archive_writers import TarGzWriter, ZipWriter
from millpond.node.browse.tar_entries import Entry, Preamble, TarSplitter
from millpond.node.storage import disk
from tests.forge.editing import published, stock_commit
from tests.forge.test_browsing_edges import browser_of, get
from tests.forge.test_ranges import check_ranges
from tests.harness import disks
from tests.harness.git import Work
from tests.harness.lfs import Lfs, copies_on_disk, oid_of, pointer_to, send
from tests.harness.waiting import wait_for

FORMATS = ("tar.gz", "zip")
NOISE = Random(5).randbytes(2_500_001)
OBJECTS = {
    "art/noise.bin": NOISE,
    "art/text.bin": b"a line of text\n" * 150_000,
    "art/ünï.bin": b"small\0",
    "empty.bin": b"",
    "run.bin": b"#!/bin/sh\n",
    "deep/" * 30 + "split.bin": b"a path in two fields",
    "n" * 200 + ".bin": b"a path in an extended header",
    "crlf.bin": b"git changes the line endings of this one's pointer",
}
ABSENT = b"nobody uploaded this"
OTHERS = {
    ".gitattributes": "ignored.bin export-ignore\nversion export-subst\ncrlf.bin text eol=crlf\n",
    "ignored.bin": pointer_to(ABSENT),
    "version": "$Format:%an$\n",
    "almost": pointer_to(ABSENT) + "and more\n",
    "large": NOISE[::-1],
    b"latin-\xe9": "",
}


def commit_all(work, files):
    stock_commit(work, OTHERS | files)
    (work.path / "run.bin").chmod(0o755)
    (work.path / "link").symlink_to("run.bin")
    (work.path / "long-link").symlink_to(pointer_to(ABSENT))
    return stock_commit(work)


@pytest.fixture(scope="module")
def pointers(tmp_path_factory):
    work = Work.init(tmp_path_factory.mktemp("pointers") / "work")
    commit_all(work, {name: pointer_to(data) for name, data in OBJECTS.items()})
    return work


@pytest.fixture(scope="module")
def repo(cluster, pointers):
    repo = published(cluster, pointers)
    Lfs(repo).upload(*filter(None, OBJECTS.values()))
    return repo


def stock_archive(work, kind):
    work.git("archive", f"--format={kind}", "--prefix=top/", f"--output={work.path.parent / kind}", "HEAD")
    return (work.path.parent / kind).read_bytes()


def archive(repo, kind, **options):
    return b"".join(browser_of(repo).archive(format=kind, prefix="top", lfs=True, **options))


def listing(data, kind):
    """The comment, and by path each entry's attributes and bytes."""
    if kind == "zip":
        with zipfile.ZipFile(io.BytesIO(data)) as zip_:
            return zip_.comment, [
                (e.filename, (e.create_system, e.external_attr, e.date_time, e.extra), zip_.read(e))
                for e in zip_.infolist()
            ]
    with tarfile.open(fileobj=io.BytesIO(gzip.decompress(data))) as tar:
        return tar.pax_headers, [
            (e.name, (e.type, e.mode, e.mtime, e.uname, e.linkname), e.isfile() and tar.extractfile(e).read())
            for e in tar
        ]


def test_raw_sends_the_object_only_on_request(repo):
    browser = browser_of(repo)
    for name, data in OBJECTS.items():
        assert browser.read(name, lfs=True) == data
        assert browser.read(name) == pointer_to(data).encode()
    for name in ("almost", "large", "long-link"):
        assert browser.read(name, lfs=True) == browser.read(name)


def test_an_object_has_ranges_and_an_etag_of_its_own(repo):
    for name in ("art/noise.bin", "run.bin"):
        check_ranges(repo, f"{name}&lfs=true", OBJECTS[name])
    route = "raw?path=art/noise.bin&lfs=true"
    whole, of_pointer = get(repo, route), get(repo, "raw?path=art/noise.bin").headers["ETag"]
    assert get(repo, route, **{"If-None-Match": whole.headers["ETag"]}).status_code == 304
    assert get(repo, route, **{"If-None-Match": of_pointer}).status_code == 200
    assert get(repo, route, Range=f"bytes={len(NOISE)}-").status_code == 416
    head = send(whole.url, "HEAD", headers={"Authorization": f"Bearer {repo.cluster.token}"})
    assert (head.headers["Content-Length"], head.headers["ETag"]) == (str(len(NOISE)), whole.headers["ETag"])


@pytest.mark.parametrize("kind", FORMATS)
def test_an_archive_is_gits_own_with_each_pointer_replaced(repo, pointers, kind):
    comment, entries = listing(stock_archive(pointers, kind), kind)
    expected = [(path, facts, OBJECTS.get(path.removeprefix("top/"), data)) for path, facts, data in entries]
    made = archive(repo, kind)
    assert listing(made, kind) == (comment, expected)
    assert len(made) < 2 * len(NOISE) + 50_000
    # The first download read git's pipe, and this one reads the cache, in other pieces.
    assert archive(repo, kind) == made
    plain = b"".join(browser_of(repo).archive(format=kind, prefix="top"))
    assert listing(plain, kind) == (comment, entries)


def test_a_tar_without_pointers_has_gits_very_bytes(cluster, work):
    stock_commit(work, {"a/b": "text", "c": NOISE[:70_000]})
    assert gzip.decompress(archive(published(cluster, work), "tar.gz")) == stock_archive(work, "tar")


def test_a_pointer_grants_nothing_and_the_refusal_comes_before_the_first_byte(cluster, repo, work):
    wanted = OBJECTS["run.bin"]
    stock_commit(work, {"a/large": NOISE, "z.bin": pointer_to(wanted)})
    other = published(cluster, work)
    for route in ("raw?path=z.bin", "archive?format=tar.gz", "archive?format=zip"):
        refusal = get(other, f"{route}&lfs=true")
        assert refusal.status_code == 404
        assert f"{oid_of(wanted)} of 10 bytes, which 'z.bin'" in refusal.json()["error"]["message"]
    part = get(other, "archive?path=a&lfs=true")
    assert part.status_code == 200

    Lfs(other).upload(wanted)
    assert listing(archive(other, "zip"), "zip")[1][-1][2] == wanted
    assert get(other, "archive?path=a&lfs=true", **{"If-None-Match": part.headers["ETag"]}).status_code == 200

    stock_commit(work, {"z.bin": pointer_to(wanted).replace("size 10", "size 9")})
    work.git("push", other.url, "main")
    with pytest.raises(NotFound, match="of 9 bytes"):
        browser_of(other).read("z.bin", lfs=True)


def test_a_fork_reads_its_pools_objects_and_its_upstream_none_of_the_forks(cluster, work):
    shared, own = b"in the pool", b"only in the fork"
    stock_commit(work, {"own.bin": pointer_to(own), "shared.bin": pointer_to(shared)})
    upstream = published(cluster, work, visibility="public")
    Lfs(upstream).upload(shared)
    fork = upstream.fork()
    Lfs(fork).upload(own)
    assert [data for _, _, data in listing(archive(fork, "zip"), "zip")[1][1:]] == [own, shared]
    with pytest.raises(NotFound, match=r"own\.bin"):
        archive(upstream, "zip")


@pytest.mark.parametrize("route", ["raw?path=a.bin", "archive?format=zip"])
def test_a_damaged_copy_is_never_sent_and_gets_repaired(cluster, work, route):
    data = os.urandom(100_000)
    stock_commit(work, {"a.bin": pointer_to(data)})
    repo = published(cluster, work)
    Lfs(repo).upload(data)
    repo.settle()
    sound = get(repo, f"{route}&lfs=true").content
    assert data[:1000] in sound
    copies = [Path(each) for each in copies_on_disk(cluster, data) if "staged" not in each]
    noticed = 0
    # The same node is asked first each time, so one of these copies is read.
    for copy in copies:
        disks.flip_a_byte(copy, 500)
        with copy.open("rb") as damaged:
            assert get(repo, f"{route}&lfs=true").content == sound
            if os.fstat(damaged.fileno()).st_nlink:
                disks.flip_a_byte(copy, 500)
            else:
                noticed += 1
        wait_for(lambda copy=copy: copy.exists() and disk.read(copy) == data, "the repair")
    assert noticed


def rewritten(tar, writer, piece):
    """With zeros for each object, made only as far as they are read."""
    splitter = TarSplitter()
    for item in (item for at in range(0, len(tar), piece) for item in splitter.feed(tar[at : at + piece])):
        if isinstance(item, Preamble):
            yield writer.preamble(item)
        elif isinstance(item, bytes):
            yield writer.write(item)
        else:
            yield writer.begin(item)
            for at in range(0, item.size if item.pointer else 0, 2**20):
                yield writer.write(bytes(min(2**20, item.size - at)))
    yield from writer.finish()


def test_the_bytes_do_not_depend_on_the_pieces_in_which_the_tar_arrives(pointers):
    tar = stock_archive(pointers, "tar")
    for new_writer in (TarGzWriter, lambda: ZipWriter(io.BytesIO())):
        assert b"".join(rewritten(tar, new_writer(), 97)) == b"".join(rewritten(tar, new_writer(), len(tar)))


def test_a_tar_header_can_have_a_size_of_over_8_gib(work):
    stock_commit(work, {"huge.bin": pointer_to(b"1").replace("size 1", f"size {9 * 2**30}")})
    *_, entry = TarSplitter().feed(stock_archive(work, "tar"))
    assert tarfile.TarInfo.frombuf(entry.header, "utf-8", "strict").size == 9 * 2**30


def test_a_zip_can_have_over_65535_entries():
    writer, count = ZipWriter(io.BytesIO()), 66_000
    pieces = [writer.begin(Entry(b"", b"%d/" % n, 10**9, 0, True, False, None)) for n in range(count)]
    made = b"".join([*pieces, *writer.finish()])
    assert len(zipfile.ZipFile(io.BytesIO(made)).namelist()) == count
    assert made[-98:].startswith(b"PK\x06\x06") and int.from_bytes(made[-66:-58], "little") == count

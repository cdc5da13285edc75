"""Turns a node's responses into the API's, with the headers that browsers and caches need."""

import hashlib
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from urllib.parse import quote

import msgspec
from aiohttp import web

from millpond.cluster.api import browse as models
from millpond.cluster.api.json_bytes import shown
from millpond.cluster.api.models import Response
from millpond.cluster.rpc import browse
from millpond.router.api.browse_encodings import decoded

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 24 * 60


def ref(found: browse.Ref, tip: browse.Commit | None = None) -> models.Ref:
    return models.Ref(*shown(found.name), found.oid.decode(), _id(found.peeled), commit(tip) if tip else None)


def commit(found: browse.Commit) -> models.Commit:
    return models.Commit(
        found.oid.decode(),
        found.tree.decode(),
        [each.decode() for each in found.parents],
        _person(found.author, found.encoding, found.truncated),
        _person(found.committer, found.encoding, found.truncated),
        *decoded(found.message, found.encoding, may_be_cut=found.truncated),
        None if found.encoding is None else shown(found.encoding)[0],
        found.truncated,
    )


def tag(found: browse.Tag) -> models.Tag:
    return models.Tag(
        found.oid.decode(),
        *shown(found.name),
        found.target.decode(),
        found.target_kind,
        _person(found.tagger, None, found.truncated) if found.tagger else None,
        *shown(found.message),
        found.truncated,
        signature(found.signed),
    )


def signature(found: browse.Signed | None) -> models.Signature | None:
    return models.Signature(*shown(found.signature), *shown(found.text)) if found else None


def file(path: bytes, found: browse.SmallFile) -> models.FileContent:
    content = (None, None) if found.content is None else shown(found.content)
    entry = found.entry
    return models.FileContent(*shown(path), entry.mode, entry.oid.decode(), entry.size or 0, *content)


def run(found: browse.Run) -> models.BlameRun:
    return models.BlameRun(
        found.commit.decode(), found.line, found.lines, *shown(found.original_path), found.original_line
    )


def match(found: browse.Match) -> models.SearchMatch:
    return models.SearchMatch(*shown(found.path), found.line, *shown(found.text), found.truncated)


def entry(folder: bytes, found: browse.TreeEntry, last: browse.Commit | None = None) -> models.TreeEntry:
    path = folder + b"/" + found.path if folder else found.path
    return models.TreeEntry(
        *shown(path), found.mode, found.oid.decode(), found.size, commit(last) if last else None
    )


def comparison(found: browse.Comparison, with_patch: bool) -> models.Comparison:
    diff = found.diff
    patch, patch_base64 = shown(diff.patch) if with_patch else (None, None)
    return models.Comparison(
        _id(found.base),
        found.head.decode(),
        _id(found.merge_base),
        found.ahead,
        found.behind,
        list(map(_changed, diff.changes)),
        diff.are_changes_cut,
        patch,
        patch_base64,
        diff.is_patch_cut,
    )


def cache_headers(etag: str, *, weak: bool = False) -> dict[str, str]:
    """A cache must ask each time, since a ref can move and a token can be revoked."""
    return {
        "ETag": f'W/"{etag}"' if weak else f'"{etag}"',
        "Cache-Control": "private, no-cache",
        "X-Content-Type-Options": "nosniff",
    }


def attachment_headers(name: bytes, media_type: str) -> dict[str, str]:
    """A file is served from the dashboard's origin, so no browser may run it, or even show it."""
    return {
        "Content-Type": media_type,
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(shown(name[:255])[0], safe='')}",
        "Content-Security-Policy": "default-src 'none'; sandbox",
    }


def not_modified(request: web.Request, headers: dict[str, str]) -> web.Response | None:
    """304, if the caller already has the response with this ETag."""
    etag = headers["ETag"].removeprefix("W/").strip('"')
    is_cached = any(each.value in (etag, "*") for each in request.if_none_match or ())
    return web.Response(status=304, headers=headers) if is_cached else None


def json(request: web.Request, response: Response) -> web.Response:
    body = msgspec.json.encode(response)
    headers = cache_headers(hashlib.sha256(body).hexdigest()[:32])
    if (cached := not_modified(request, headers)) is not None:
        return cached
    return web.Response(body=body, content_type="application/json", headers=headers)


def _id(oid: bytes | None) -> str | None:
    return None if oid is None else oid.decode()


def _person(found: browse.Person, encoding: bytes | None, may_be_cut: bool) -> models.Person:
    date = None
    if found.time is not None:
        zone = timezone(timedelta(minutes=found.offset)) if abs(found.offset) < _DAY else UTC
        with suppress(OverflowError):
            date = (_EPOCH + timedelta(seconds=found.time)).astimezone(zone)
    name, email = (decoded(each, encoding, may_be_cut=may_be_cut) for each in (found.name, found.email))
    return models.Person(*name, *email, date)


def _changed(change: browse.Change) -> models.ChangedFile:
    old, new = _version(change.old), _version(change.new)
    return models.ChangedFile(change.status, old, new, change.is_binary, change.additions, change.deletions)


def _version(file: browse.TreeEntry | None) -> models.FileVersion | None:
    return models.FileVersion(*shown(file.path), file.mode, file.oid.decode()) if file else None

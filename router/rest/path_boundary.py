"""Finds where a repository's path ends in a URL whose `%2F` a proxy may have decoded.

`a/replicas` can be a repository, or an endpoint of the repository `a`, so a URL can have several splits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from aiohttp import web

from millpond.cluster.api import paths
from millpond.cluster.api.models import PREFIX
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.router.catalog.database import Database
from millpond.router.rest.authorize import Authorizer, Renamed, find
from millpond.router.rest.endpoint import Endpoint

_TEMPLATE_START, _START = "/repositories/{repo}", f"{PREFIX}/repositories/"
_MAX_SPLITS = 8


@dataclass(frozen=True)
class _Split:
    repository: str
    suffix: str
    """What follows the repository, with the slashes of a revision escaped."""

    @property
    def path(self) -> str:
        return _START + self.repository.replace("/", "%2F") + self.suffix

    @property
    def ends_with_git(self) -> bool:
        """No stored path ends with `.git`."""
        return self.repository.lower().endswith(".git")


class PathBoundary:
    """Puts the `%2F` back into the path of an API request, before it is routed."""

    def __init__(self, endpoints: Sequence[Endpoint], authorizer: Authorizer, database: Database) -> None:
        self._authorizer, self._database = authorizer, database
        self._templates: dict[str, list[list[str]]] = {}
        for each in endpoints:
            if each.path.startswith(_TEMPLATE_START):
                self._templates.setdefault(each.method, []).append(
                    each.path[len(_TEMPLATE_START) :].split("/")[1:]
                )

    async def restore(self, request: web.BaseRequest, path: str, is_forwarded: bool) -> str:
        """A change is never made on a guess. A read goes to the only repository that it can mean."""
        if not path.startswith(_START) or "%2f" in path.lower():
            return path
        is_read = request.method in ("GET", "HEAD")
        splits = self._splits("GET" if is_read else request.method, path)
        literal = next((each for each in splits if each.path == path), None)
        others = [each for each in splits if each != literal]
        if not others or (
            literal and (literal.ends_with_git or (is_read and literal.repository.isdecimal()))
        ):
            return path
        if literal and not (is_read or is_forwarded):
            return path
        if not literal and len(with_git := [each for each in others if each.ends_with_git]) == 1:
            return with_git[0].path
        if len(splits) > _MAX_SPLITS:
            raise _ambiguous(splits)
        existing, renamed = await self._existing(request, splits)
        if is_read and renamed and not existing:
            # It is still missing, but its refusal says where it went.
            return renamed[0].path
        if literal and (existing in ([], [literal]) or (literal in existing and not is_forwarded)):
            return path
        if not existing:
            return path if self._has_another_method(path) else splits[0].path
        if len(splits) == 1 or (is_read and len(existing) == 1):
            return existing[0].path
        raise _ambiguous(existing if len(existing) > 1 else splits)

    def _splits(self, method: str, path: str) -> list[_Split]:
        """The shortest repository first."""
        segments = path.removeprefix(_START).split("/")
        if "" in segments:
            return []
        found = (each for template in self._templates.get(method, ()) for each in _fit(template, segments))
        return sorted(found, key=lambda each: len(each.repository))

    def _has_another_method(self, path: str) -> bool:
        return any(each.path == path for method in self._templates for each in self._splits(method, path))

    async def _existing(
        self, request: web.BaseRequest, splits: list[_Split]
    ) -> tuple[list[_Split], list[_Split]]:
        """Those that exist, and those that were renamed. Only if the caller may see them, so that a refusal
        gives nothing away.
        """
        grant, existing, renamed = await self._authorizer.authenticate_browser(request), [], []
        for each in splits:
            try:
                await find(self._database, unquote(each.repository), grant)
            except Renamed:
                renamed.append(each)
            except NotFound:
                continue
            else:
                existing.append(each)
        return existing, renamed


def _fit(template: list[str], segments: list[str]) -> Iterator[_Split]:
    last = len(segments) - len(template)
    # Only a revision can have slashes too.
    ends = range(1, min(last, paths.MAX_LENGTH // 2) + 1) if template[-1:] == ["{revision}"] else [last]
    for end in ends:
        tail = end + len(template) - 1
        if end > 0 and all(map(_matches, template, segments[end : tail + 1])):
            suffix = [*segments[end:tail], "%2F".join(segments[tail:])] if template else []
            yield _Split("/".join(segments[:end]), "".join(f"/{each}" for each in suffix))


def _matches(part: str, segment: str) -> bool:
    return segment.isdecimal() if part == "{id}" else part.startswith("{") or part == segment


def _ambiguous(splits: list[_Split]) -> InvalidRequest:
    first, second = (paths.quoted(unquote(each.repository)) for each in (splits[0], splits[-1]))
    return InvalidRequest(
        f"this URL can mean the repository {first} or {second}, since a proxy may have decoded its %2F. "
        "Nothing was done; write .git after the repository's path"
    )

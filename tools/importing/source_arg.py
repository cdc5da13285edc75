"""Parses the source argument of `repo import` and `repo sync`. No message repeats a URL's credentials."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from millpond.cluster.api import paths
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import remotes

PASSWORD_VARIABLE = "MILLPOND_ORIGIN_PASSWORD"

_SCHEME = re.compile(r"\s*([A-Za-z][A-Za-z0-9+.-]*)://")
_SCP_STYLE = re.compile(r"[^/]+:")


def local_path(source: str) -> Path | None:
    """None for an http or https URL."""
    scheme = found[1].lower() if (found := _SCHEME.match(source)) else None
    if scheme in ("http", "https"):
        return None
    if scheme == "file":
        return Path(unquote(source.partition("://")[2].removeprefix("localhost"), errors="surrogateescape"))
    if not source:
        raise InvalidRequest("the source is empty; give a URL or a path")
    if scheme or (_SCP_STYLE.match(source) and not os.path.lexists(source)):
        raise InvalidRequest(
            f"the cluster fetches only over http and https, not {scheme or 'ssh'}. Give an https:// URL, "
            "or run `git clone --mirror` here and import that folder"
        )
    return Path(source)


def with_password(url: str) -> str:
    """Add the password from the environment, which other users cannot read as they can a command line."""
    remote, password = remotes.parse_url(url, "the URL"), os.environ.get(PASSWORD_VARIABLE)
    if not password:
        return url
    user, _, given = (remote.credentials or b"git:").partition(b":")
    if given:
        raise InvalidRequest(f"there is a password in the URL and one in {PASSWORD_VARIABLE}; give only one")
    return remote.url.replace("://", f"://{quote(user, safe='')}:{quote(os.fsencode(password), safe='')}@", 1)


def path_for(source: str) -> str:
    """The default repository path: a URL's path, or the name of a folder or a bundle."""
    if (local := local_path(source)) is None:
        name = (
            unquote(urlsplit(remotes.parse_url(source, "the URL").url).path).removesuffix("/.git").strip("/")
        )
    else:
        local = Path(os.path.normpath(local.absolute()))
        name = (local.parent if local.name == ".git" else local).name.removesuffix(".bundle")
    try:
        return paths.parse(name)
    except InvalidRequest as error:
        raise InvalidRequest(
            f"{error}. Give the new path after the source: `millpond repo import URL|PATH NEW_PATH`"
        ) from None

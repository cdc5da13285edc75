"""Follows the link to an LFS object, which often leads to object storage on another host.

Any part of a link after its host may be a secret, and the storage may repeat it. So no error has more than
the host and the status.
"""

from collections.abc import Mapping
from urllib.parse import unquote_to_bytes, urlsplit

from yarl import URL

from millpond.cluster.runtime.egress import basic_authorization
from millpond.node.git.origin import redirects, urls
from millpond.node.git.origin.failures import Failures, NotFollowed
from millpond.node.git.origin.lfs_batch import Link
from millpond.node.git.origin.redirects import Site
from millpond.node.git.origin.transport import Body, Transport

_CREDENTIALS = ("authorization", "cookie")


async def open_link(
    transport: Transport, failures: Failures, given_by: URL, link: Link, own_headers: Mapping[str, str]
) -> Body:
    """The caller must close the body. It raises HttpFailure for a status that is no success."""
    url, location, headers = given_by, link.href, {**link.headers, **own_headers}
    for step in range(redirects.MOST + 1):
        try:
            location = urls.absolute(url, location)
            target = urls.as_sent(location)
            here, there = Site.of(url), Site.of(target)
        except ValueError:
            raise failures.make("gives an invalid URL for an LFS object", NotFollowed) from None
        of_storage = failures.about(
            f"has LFS objects at {failures.redactor.line(str(there).encode())}, which"
        )
        if fault := await transport.fault_in_step(here, there):
            raise of_storage.make(f"is not called, because {fault}", NotFollowed)
        if step and not here.shares_credentials_with(there):
            # Some servers put the origin's credentials into a link's headers.
            headers = {name: value for name, value in headers.items() if name not in _CREDENTIALS}
        login = _login_in(location) or ({} if link.is_authenticated else transport.login_for(target))
        sent = headers if "authorization" in headers else headers | login
        response = await transport.get_as_given(target, sent, of_storage)
        if response.status in (200, 206):
            return Body(response, transport.timeouts.silence, of_storage)
        response.release()
        if response.status not in redirects.STATUSES or "Location" not in response.headers:
            raise of_storage.of_response(f"answers HTTP {response.status}", response)
        url, location = target, response.headers["Location"]
    raise failures.make("redirects the download of an LFS object too many times", NotFollowed)


def _login_in(url: str) -> dict[str, str]:
    written = urlsplit(url).netloc.rpartition("@")[0].encode(errors="surrogateescape")
    return basic_authorization(unquote_to_bytes(written))

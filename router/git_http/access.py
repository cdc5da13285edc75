"""Finds the caller and the repository of an HTTP request under a repository's URL, for Git and for LFS."""

import time

from aiohttp import web

from millpond.cluster.errors import MillpondError, Unauthenticated
from millpond.cluster.runtime import request_ids
from millpond.router.access.authenticator import Authenticator, is_meant_as_a_token
from millpond.router.access.credentials import basic_credentials, bearer_token
from millpond.router.access.grants import NOBODY
from millpond.router.catalog.database import CatalogUnavailable
from millpond.router.git.caller import Caller
from millpond.router.git.context import GitContext
from millpond.router.git.service import GitService
from millpond.router.git_http import responses
from millpond.router.web.access_log import ACTOR
from millpond.router.web.proxy_headers import MAYBE_PREFIX, ROOT

REPOSITORY = "/{path:(?!api/).+}"
"""The start of each route."""


class HttpAccess:
    def __init__(self, authenticator: Authenticator, git: GitService, *, is_for_lfs: bool = False) -> None:
        self._is_for_lfs = is_for_lfs
        self._authenticator = authenticator
        self._git = git

    async def authorize(self, request: web.Request, *, push: bool) -> GitContext:
        caller = await self._authenticate(request)
        return await self._git.authorize(
            caller,
            request.match_info["path"],
            push=push,
            maybe_prefix=request.get(MAYBE_PREFIX),
            can_redirect=ROOT in request and responses.shows_redirects(request),
        )

    async def _authenticate(self, request: web.Request) -> Caller:
        """A token that is not accepted makes the caller anonymous, who can still read public repositories."""
        arrived_at = time.monotonic()
        grant = NOBODY
        failure: MillpondError = Unauthenticated(
            "this needs a token; give it as the password, with any user name"
        )
        authorization = request.headers.get("Authorization", "")
        user, password = basic_credentials(authorization)
        for token in filter(None, (bearer_token(authorization) or password, user)):
            try:
                grant = await self._authenticator.grant_for(token, is_for_lfs=self._is_for_lfs)
            except CatalogUnavailable as error:
                # It may be valid, so git must not be told to forget it.
                failure = error
                break
            except Unauthenticated as error:
                # Most user names are not meant as tokens.
                if token is not user or is_meant_as_a_token(user):
                    failure = error
            else:
                request[ACTOR] = grant.actor
                break
        return Caller(
            grant=grant,
            request_id=request_ids.current(),
            protocol=request.headers.get("Git-Protocol", ""),
            authentication_error=failure,
            arrived_at=arrived_at,
        )

"""Where JSON and query strings become types, and back."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import msgspec
from aiohttp import web

from millpond.cluster.api import models
from millpond.cluster.api.models import R
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest
from millpond.router.catalog.repositories import MAX_ID
from millpond.router.rest import validation_errors
from millpond.router.rest.endpoint import USUAL_PAGES, ApiCall, PageSizes
from millpond.router.web.body import RequestBody

IDEMPOTENCY_KEY = "Idempotency-Key"
_PRIVATE = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class _Numbered(Protocol):
    @property
    def id(self) -> int: ...


N = TypeVar("N", bound=_Numbered)


def needs_a_body(kind: type[models.Request]) -> bool:
    return any(field.required for field in msgspec.structs.fields(kind))


def idempotency_hash(call: ApiCall[R]) -> bytes | None:
    """The same for a repeat of this very request by this caller, if it has an Idempotency-Key."""
    if not (key := call.request.headers.get(IDEMPOTENCY_KEY)):
        return None
    parts = (call.grant.actor, key.encode(errors="surrogateescape"), call.found and call.found.id, call.body)
    if call.grant.issuer:
        # A `sub` can be any text, such as another caller's actor.
        return hashlib.sha256(msgspec.msgpack.encode((call.grant.issuer, *parts))).digest()
    return hashlib.sha256(msgspec.msgpack.encode(parts)).digest()


async def read(request: web.Request, kind: type[R], limit: int) -> R:
    body, data = RequestBody(request, "max_json_size", limit), bytearray()
    while chunk := await body.read():
        data += chunk
    if not data and not needs_a_body(kind):
        return kind()
    try:
        text = data.decode(json.detect_encoding(data))
        return msgspec.json.decode(text, type=kind)
    except msgspec.ValidationError as error:
        raise InvalidRequest(validation_errors.explain(str(error), text, kind)) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        cause = "it is empty" if not data else str(error).removeprefix("JSON is malformed: ")
        raise InvalidRequest(f"the body must be a JSON object: {cause}") from None


def json_response(body: models.Response, status: int = 200) -> web.Response:
    return web.Response(
        status=status, body=msgspec.json.encode(body), content_type="application/json", headers=_PRIVATE
    )


def number(text: str, maximum: int) -> int | None:
    """None unless the text is a plain decimal number up to the maximum."""
    return int(text) if re.fullmatch(r"[0-9]{1,20}", text) and int(text) <= maximum else None


def flag(request: web.Request, name: str) -> bool:
    """A query parameter that is false by default."""
    if (text := request.query.get(name, "false")).lower() not in ("true", "false"):
        raise InvalidRequest(f"{name} must be true or false, not {quoted(text)}")
    return text.lower() == "true"


@dataclass(frozen=True)
class Paging:
    """The `limit` and `cursor` of a request for a list."""

    limit: int
    cursor: str

    @classmethod
    def of(cls, request: web.Request, sizes: PageSizes = USUAL_PAGES) -> "Paging":
        text = request.query.get("limit", str(sizes.default))
        if not (limit := number(text, sizes.most)):
            raise InvalidRequest(f"limit must be a number from 1 to {sizes.most}, not {quoted(text)}")
        return cls(limit, request.query.get("cursor", ""))

    @property
    def last_id(self) -> int:
        """For a list in the order of ids."""
        if (last_id := number(self.cursor or "0", MAX_ID)) is None:
            raise InvalidRequest(f"cursor must be a page's `next`, not {quoted(self.cursor)}")
        return last_id

    def by_id(self, found: Sequence[N]) -> models.Page[N]:
        """`found` has one more than the limit if there is another page."""
        shown = list(found[: self.limit])
        return models.Page(shown, str(shown[-1].id) if len(found) > self.limit else None)

    def by_name(self, items: dict[str, models.T]) -> models.Page[models.T]:
        """One page of a list that is all in memory."""
        names = sorted(name for name in items if name > self.cursor)
        shown = names[: self.limit]
        return models.Page([items[name] for name in shown], shown[-1] if len(names) > self.limit else None)

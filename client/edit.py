"""Writes to a repository from Python, with no working copy.

    editor, ada = client.editor("acme/app"), person("Ada", "ada@example.com")
    made = editor.commit("main", [write("README.md", "Hello\\n")], parent=None, message="Begin", author=ada)

Names, paths and messages may be text or bytes.
"""

from collections.abc import Iterable
from datetime import datetime
from typing import Any, Literal

import msgspec

from millpond.client.json_api import JsonApi, repository_endpoint
from millpond.cluster.api import edits
from millpond.cluster.api.json_bytes import as_bytes, given, shown
from millpond.cluster.api.models import Request
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc.edits import MergeConflict, Mode, Strategy

__all__ = ["Editor", "MergeConflict", "chmod", "delete", "move", "person", "submodule", "write"]

Text = str | bytes


def person(name: Text, email: Text, date: datetime | None = None) -> edits.Contributor:
    """An author or a committer. `date` must have a time zone."""
    (name_text, name_bytes), (email_text, email_bytes) = _fields(name), _fields(email)
    return edits.Contributor(name_text, email_text, date, name_bytes, email_bytes)


def write(path: Text, content: Text, mode: Mode | None = None) -> edits.WriteFile:
    return edits.WriteFile(*_fields(path), *_fields(content), mode)


def submodule(path: Text, commit: str) -> edits.WriteFile:
    return edits.WriteFile(*_fields(path), mode="submodule", commit=commit)


def delete(path: Text) -> edits.DeletePath:
    return edits.DeletePath(*_fields(path))


def move(from_path: Text, path: Text) -> edits.MovePath:
    return edits.MovePath(*_fields(path), *_fields(from_path))


def chmod(path: Text, mode: Literal["file", "executable", "symlink"]) -> edits.ChangeMode:
    return edits.ChangeMode(*_fields(path), mode=mode)


class Editor:
    """Writes to one repository, from `Client.editor`.

    A call that is repeated with the same `idempotency_key` takes effect once, and returns the same result.
    """

    def __init__(self, api: JsonApi, repository: int | str) -> None:
        self._api = api
        self._endpoint = repository_endpoint(repository)

    def update_refs(
        self,
        updates: Iterable[tuple[Text, str | None, str | None]],
        *,
        push_options: Iterable[str] = (),
        idempotency_key: str | None = None,
    ) -> edits.RefsUpdated:
        """Each update is a ref's full name, its expected id and its new id. None stands for no such ref."""
        expectations = []
        for ref, old, new in updates:
            text, exact = _fields(ref)
            expectations.append(edits.RefExpectation(ref=text, ref_base64=exact, old=old, new=new))
        body = edits.UpdateRefs(expectations, _options(push_options))
        return self._api.request_slow(
            "POST", f"{self._endpoint}/refs", edits.RefsUpdated, body, idempotency_key
        )

    def rewind(
        self,
        *,
        at: datetime | None = None,
        cursor: str | None = None,
        before: str | None = None,
        refs: Iterable[str] | None = None,
        dry_run: bool = False,
        override_protection: bool = False,
        expected_cursor: str | None = None,
    ) -> edits.Rewound:
        """Set refs back to a time, to just after an event's push, or to just `before` it.

        `at` must have a time zone. `refs` are patterns, and by default every ref is rewound.
        """
        body = edits.Rewind(
            at=at,
            cursor=cursor,
            before=before,
            refs=None if refs is None else list(_options(refs)),
            dry_run=dry_run,
            override_protection=override_protection,
            expected_cursor=expected_cursor,
        )
        return self._api.request_slow("POST", f"{self._endpoint}/rewind", edits.Rewound, body)

    def commit(
        self,
        branch: Text,
        changes: Iterable[edits.Change],
        *,
        parent: str | None,
        message: Text,
        author: edits.Contributor,
        committer: edits.Contributor | None = None,
        new_branch: bool = False,
        allow_empty: bool = False,
        push_options: Iterable[str] = (),
        idempotency_key: str | None = None,
    ) -> edits.CommitCreated:
        """The branch must be at `parent`, or with `new_branch` must not exist.

        Only with `allow_empty` may the commit leave every file as it is.
        """
        (branch_text, branch_bytes), (message_text, message_bytes) = _fields(branch), _fields(message)
        body = edits.CreateCommit(
            branch=branch_text,
            branch_base64=branch_bytes,
            parent=parent,
            new_branch=new_branch,
            message=message_text,
            message_base64=message_bytes,
            author=author,
            committer=committer,
            changes=list(changes),
            allow_empty=allow_empty,
            push_options=_options(push_options),
        )
        endpoint = f"{self._endpoint}/commits"
        return self._api.request_slow("POST", endpoint, edits.CommitCreated, body, idempotency_key)

    def merge(
        self,
        branch: Text,
        revision: Text,
        *,
        source_repository: int | str | None = None,
        expected_tip: str | None = None,
        strategy: Strategy = "fast-forward",
        message: Text | None = None,
        author: edits.Contributor | None = None,
        committer: edits.Contributor | None = None,
        push_options: Iterable[str] = (),
        idempotency_key: str | None = None,
    ) -> edits.MergeMade:
        """Merge `revision` into `branch`, or raise a MergeConflict that has the `paths`."""
        body = edits.CreateMerge(
            **_named(branch=branch, revision=revision, message=message),
            source_repository=source_repository,
            expected_tip=expected_tip,
            strategy=strategy,
            author=author,
            committer=committer,
            push_options=_options(push_options),
        )
        return self._onto_branch("merges", body, idempotency_key)

    def trial_merge(
        self,
        branch: Text,
        revision: Text,
        *,
        source_repository: int | str | None = None,
        expected_tip: str | None = None,
        strategy: Strategy = "fast-forward",
        keep_ref: Text | None = None,
        message: Text | None = None,
        author: edits.Contributor | None = None,
        committer: edits.Contributor | None = None,
        push_options: Iterable[str] = (),
        idempotency_key: str | None = None,
    ) -> edits.TrialMerge:
        """Say what `merge` would do. Conflicts raise nothing. `keep_ref` is pointed at a clean result."""
        body = edits.CreateTrialMerge(
            **_named(branch=branch, revision=revision, keep_ref=keep_ref, message=message),
            source_repository=source_repository,
            expected_tip=expected_tip,
            strategy=strategy,
            author=author,
            committer=committer,
            push_options=_options(push_options),
        )
        endpoint = f"{self._endpoint}/trial-merges"
        return self._api.request_slow("POST", endpoint, edits.TrialMerge, body, idempotency_key)

    def cherry_pick(
        self,
        branch: Text,
        revision: Text,
        *,
        author: edits.Contributor,
        committer: edits.Contributor | None = None,
        source_repository: int | str | None = None,
        expected_tip: str | None = None,
        mainline: int | None = None,
        message: Text | None = None,
        push_options: Iterable[str] = (),
        idempotency_key: str | None = None,
    ) -> edits.MergeMade:
        """Copy a commit onto `branch`, or raise a MergeConflict.

        The copy keeps the commit's own author, so `author` is only the default for `committer`.
        """
        body = edits.CreateCherryPick(
            **_named(branch=branch, revision=revision, message=message),
            source_repository=source_repository,
            expected_tip=expected_tip,
            mainline=mainline,
            author=author,
            committer=committer,
            push_options=_options(push_options),
        )
        return self._onto_branch("cherry-picks", body, idempotency_key)

    def revert(
        self,
        branch: Text,
        revision: Text,
        *,
        author: edits.Contributor,
        committer: edits.Contributor | None = None,
        expected_tip: str | None = None,
        mainline: int | None = None,
        message: Text | None = None,
        push_options: Iterable[str] = (),
        idempotency_key: str | None = None,
    ) -> edits.MergeMade:
        """Add a commit to `branch` that undoes `revision`, or raise a MergeConflict."""
        body = edits.CreateRevert(
            **_named(branch=branch, revision=revision, message=message),
            expected_tip=expected_tip,
            mainline=mainline,
            author=author,
            committer=committer,
            push_options=_options(push_options),
        )
        return self._onto_branch("reverts", body, idempotency_key)

    def fetch(
        self,
        ref: Text,
        revision: Text,
        *,
        source_repository: int | str | None = None,
        old: str | msgspec.UnsetType | None = msgspec.UNSET,
        force: bool = True,
        push_options: Iterable[str] = (),
        idempotency_key: str | None = None,
    ) -> edits.FetchMade:
        """Point `ref`, a full name, at a commit of `source_repository`.

        If `old` is given the ref must be there, or with None must not exist.
        """
        body = edits.CreateFetch(
            **_named(ref=ref, revision=revision),
            source_repository=source_repository,
            old=old,
            force=force,
            push_options=_options(push_options),
        )
        endpoint = f"{self._endpoint}/fetches"
        return self._api.request_slow("POST", endpoint, edits.FetchMade, body, idempotency_key)

    def tag(
        self,
        name: Text,
        revision: Text,
        *,
        message: Text,
        tagger: edits.Contributor,
        push_options: Iterable[str] = (),
        idempotency_key: str | None = None,
    ) -> edits.TagCreated:
        """Make an annotated tag, which must not exist. `update_refs` makes a lightweight one."""
        body = edits.CreateTag(
            **_named(name=name, revision=revision, message=message),
            tagger=tagger,
            push_options=_options(push_options),
        )
        endpoint = f"{self._endpoint}/tags"
        return self._api.request_slow("POST", endpoint, edits.TagCreated, body, idempotency_key)

    def _onto_branch(self, route: str, body: Request, key: str | None) -> edits.MergeMade:
        errors = {MergeConflict.code: self._read_conflict}
        return self._api.request_slow("POST", f"{self._endpoint}/{route}", edits.MergeMade, body, key, errors)

    def _read_conflict(self, response: bytes) -> MergeConflict:
        refused = self._api.decode(response, edits.MergeRefused)
        paths = [given("path", each.path, each.path_base64) for each in refused.conflicts]
        return MergeConflict(
            refused.error.message, paths, refused.truncated, refused.conflicts, refused.commit
        )


def _named(**values: Text | None) -> dict[str, Any]:
    """The fields `x` and `x_base64` for each `x` that is not None."""
    fields: dict[str, Any] = {}
    for name, value in values.items():
        if value is not None:
            fields[name], fields[f"{name}_base64"] = _fields(value)
    return fields


def _options(options: Iterable[str]) -> tuple[str, ...]:
    """A single string would otherwise be sent letter by letter."""
    return (options,) if isinstance(options, str) else tuple(options)


def _fields(value: Text) -> tuple[str | None, bytes | None]:
    """The values for a pair of fields such as `path` and `path_base64`. Exactly one is not None."""
    try:
        data = as_bytes(value)
    except UnicodeEncodeError as error:
        raise InvalidRequest(f"{error.object[:80]!a} is not UTF-8") from None
    text, exact = shown(data)
    # JSON spends six bytes on a control character, so a binary file could outgrow the limit on a body.
    is_binary = exact is not None or len(msgspec.json.encode(text)) > 2 * len(data) + 2
    return (None, data) if is_binary else (text, None)

"""The lock of a bucket: an object under `locks/`, which counts for as long as its holder keeps rewriting it.

All times are the server's. A run writes its own object and then lists the others, so of two runs at least one
sees the other. That needs consistent listings, and no conditional writes.
"""

import random
import re
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from millpond.cluster.errors import Conflict, MillpondError
from millpond.tools.backup.stores.interface import StoreFailed
from millpond.tools.backup.stores.s3 import S3, Expired, server_time

SECONDS = 60
"""How long a lease lasts after it was last renewed. It is in the object's name."""
_RENEWALS = 12
_MARGIN = 2
"""Added before a lease counts as over, since the server's times are rounded to seconds."""

Kind = Literal["read", "write"]


class LockLost(StoreFailed):
    code, exit_code = "bucket_lock_lost", 5


class Lease:
    """No other run counts it as over before `_deadline`. Once that has passed, it is never extended."""

    def __init__(self, s3: S3, kind: Kind) -> None:
        self._s3 = s3
        self._seconds = SECONDS
        self._name = f"locks/{kind}-{self._seconds}-{secrets.token_hex(16)}"
        self._deadline = self._seen_at = 0.0
        self._is_lost = False
        self._renewing = threading.Lock()

    @contextmanager
    def shared(self) -> Iterator[None]:
        self._begin()
        with self._kept():
            yield

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """It waits for the lease of a run that has died, and refuses to wait for one that is renewed."""
        while True:
            self._begin()
            if not self.others("write"):
                break
            self._s3.call("delete_object", self._name)
            self._wait_for_others()
        with self._kept():
            yield

    def others(self, kind: Kind) -> dict[str, float]:
        """The leases that still count, and when each was last renewed. The rest are deleted."""
        found, now = {}, self._seen_at
        for page in self._s3.pages("list_objects_v2", None, Prefix=f"{self._s3.prefix}locks/{kind}-"):
            for each in page.get("Contents", ()):
                name, renewed = each["Key"].removeprefix(self._s3.prefix), each["LastModified"].timestamp()
                parts = re.fullmatch(r"locks/\w+-([0-9]+)-[0-9a-f]+", name)
                if parts and name != self._name:
                    if renewed + int(parts[1]) + _MARGIN >= now:
                        found[name] = renewed
                    else:
                        self._s3.call("delete_object", name)
        return found

    def require(self) -> None:
        if self._is_lost:
            raise LockLost(
                f"this run lost its lock on {self._s3.describe()}, as it was stopped or cut off for "
                f"{self._seconds} s. No backup is harmed; run it again"
            )

    def call(self, operation: str, name: str, body: bytes | None = None, **fields: object) -> bool:
        """The server begins the request only while this lease lasts. Return whether it ended in time too."""
        with suppress(Expired):
            self.require()
            return self._s3.call_before(self._deadline, operation, name, body, **fields) < self._deadline
        self.renew()
        try:
            return self._s3.call_before(self._deadline, operation, name, body, **fields) < self._deadline
        except Expired:
            raise StoreFailed(
                f"a request for {self._s3.describe(name)} expired too soon; check this machine's clock"
            ) from None

    def renew(self) -> None:
        with self._renewing:
            self.require()
            before = self._now()
            self._is_lost = before >= self._deadline or self._write() >= self._deadline
            self.require()
            self._deadline = before + self._seconds

    def _begin(self) -> None:
        before = self._now()
        self._write()
        self._deadline = before + self._seconds

    def _now(self) -> float:
        """A time that is no later than that of any request which follows."""
        self._seen_at = server_time(
            self._s3.call("list_objects_v2", None, Prefix=self._s3.prefix + self._name, MaxKeys=1)
        )
        return self._seen_at

    def _write(self) -> float:
        return server_time(self._s3.call("put_object", self._name, Body=b"millpond\n"))

    def _wait_for_others(self) -> None:
        first = self.others("write")
        while True:
            # At random, so that two runs which began together do not meet again.
            time.sleep(random.uniform(0.1, 1))
            self._now()
            if not (found := self.others("write")):
                return
            if any(renewed > first.setdefault(name, renewed) + 1 for name, renewed in found.items()):
                raise Conflict(f"another backup is using {self._s3.describe()}")

    @contextmanager
    def _kept(self) -> Iterator[None]:
        ended = threading.Event()

        def keep() -> None:
            while not (ended.wait(self._seconds / _RENEWALS) or self._is_lost):
                with suppress(MillpondError):
                    self.renew()

        threading.Thread(target=keep, daemon=True).start()
        try:
            yield
        finally:
            ended.set()
            with self._renewing, suppress(MillpondError):
                self._is_lost = True
                self._s3.call("delete_object", self._name)

"""A client that uploads LFS objects, pushes their pointers, and asks any repository for any of them."""

import hashlib
import json
from urllib.parse import urlsplit

from tests.chaos import commits
from tests.chaos.clients import REFS, exchange
from tests.chaos.history import ABSENT, LFS_REF, MISSING, OK, REFUSED, RIGHT, WRONG
from tests.harness.lfs import MEDIA_TYPE, oid_of, pointer_to

LARGE = 100 * 1024
"""Too large to ride in an entry."""
_SIZES = (200, 200, 20 * 1024, LARGE)
_RECENT = 20


class LfsClient:
    def __init__(self, recorder, token, workload):
        self._recorder, self._token, self._workload = recorder, token, workload
        self._uploads = []
        """Those of unknown outcome too."""

    def add(self, random):
        """Most pointers stay. The others go on a ref that will be forced, so prunes have objects to drop."""
        workload, data = self._workload, random.randbytes(random.choice(_SIZES))
        repository = random.choice(workload.lasting + workload.repositories)
        self._uploads.append(upload := self.upload(random.choice(workload.routers), repository, data))
        if upload.outcome != OK:
            return
        router, ref = random.choice(workload.routers), random.choice([LFS_REF] * 6 + list(REFS))
        if (read := workload.raw.read(router, repository)).outcome == OK:
            commit, objects = commits.new_commit(pointer_to(data).encode(), read.saw[ref])
            workload.raw.push(
                router, repository, {ref: read.saw[ref]}, {ref: commit}, objects, lfs=upload.lfs
            )

    def ask(self, random):
        """Often the repository that got the object, or a relative."""
        if self._uploads:
            workload = self._workload
            upload = random.choice(random.choice([self._uploads, self._uploads[-_RECENT:]]))
            is_private, existing = upload.repository in workload.private, workload.repositories
            alike = [each for each in existing if (each in workload.private) == is_private]
            own = [each for each in existing if each == upload.repository]
            repository = random.choice(random.choice([own or alike, alike, alike, existing]))
            request = random.choice([self.download] * 4 + [self.offer])
            request(random.choice(workload.routers), repository, upload.lfs)

    def upload(self, router, repository, data):
        with self._record("lfs_upload", router, repository, (oid_of(data), len(data))) as upload:
            if answer := self._batch(router, upload, "upload"):
                assert "actions" in answer, f"{repository} claims to have a new object: {answer}"
                status, said = self._act(router, "PUT", answer["actions"]["upload"], data)
                if status == 200:
                    upload.outcome = OK
                else:
                    upload.trouble = said.decode(errors="replace")
        return upload

    def download(self, router, repository, lfs):
        with self._record("lfs_download", router, repository, lfs) as download:
            answer = self._batch(router, download, "download")
            if answer and "error" in answer:
                download.outcome, download.got = OK, ABSENT if answer["error"]["code"] == 404 else WRONG
            elif answer:
                status, data = self._act(router, "GET", answer["actions"]["download"])
                if status == 200:
                    is_right = (hashlib.sha256(data).hexdigest(), len(data)) == lfs
                    download.outcome, download.got = OK, RIGHT if is_right else WRONG
                elif status == 404:
                    download.outcome, download.got = OK, ABSENT
                else:
                    download.outcome, download.trouble = REFUSED, data.decode(errors="replace")
        return download

    def offer(self, router, repository, lfs):
        """To need no upload is to claim the object. To ask for one is not to deny it: it may mend a copy."""
        with self._record("lfs_offer", router, repository, lfs) as offer:
            if answer := self._batch(router, offer, "upload"):
                offer.outcome, offer.got = OK, "" if answer.keys() & {"actions", "error"} else RIGHT
        return offer

    def _record(self, kind, router, repository, lfs):
        return self._recorder.record(kind, repository, f"lfs {router}", lfs=lfs)

    def _batch(self, router, operation, wish):
        """The answer for the operation's object. If there is none, the operation says why."""
        body = {"operation": wish, "objects": [dict(zip(("oid", "size"), operation.lfs, strict=True))]}
        target = f"/{operation.repository}.git/info/lfs/objects/batch"
        headers = {"Content-Type": MEDIA_TYPE}
        status, said = exchange(router, self._token, "POST", target, json.dumps(body), headers)
        if status == 200:
            return json.loads(said)["objects"][0]
        operation.outcome, operation.trouble = MISSING if status == 404 else REFUSED, said.decode()
        return None

    def _act(self, router, method, action, body=None):
        return exchange(
            router, self._token, method, urlsplit(action["href"]).path, body, action.get("header")
        )

"""An LFS server for an `Origin`, with its objects on another port. Both can be made to misbehave."""

import json
import re

from tests.harness.lfs import MEDIA_TYPE, oid_of, pointer_to
from tests.harness.origin import Response


def as_json(status, body, **headers):
    return Response(status, {"Content-Type": MEDIA_TYPE, **headers}, json.dumps(body).encode())


class MockLfs:
    """`storage` is a second Origin, which serves only objects."""

    SIGNATURE, TOKEN = "signed-4711", "token-0815"

    def __init__(self, origin, storage):
        self.origin, self.storage = origin, storage
        origin.lfs, storage.front = self, lambda request, _: self.on_download(request, self.serve)
        self.objects = {}
        self.batches = []
        """For each, the ids that it asked for."""
        self.on_batch = self.on_download = lambda request, backend: backend(request)
        self.action_for = lambda oid: {
            "href": f"{storage.url}/{oid}?signature={self.SIGNATURE}",
            "header": {"X-Token": self.TOKEN},
        }

    @property
    def downloads(self):
        return [re.search("[0-9a-f]{64}", path)[0] for path, _, _ in self.storage.requests]

    def commit(self, *contents, stored=True):
        """One commit, with a pointer to each."""
        work = self.origin.work
        for data in contents:
            (work.path / f"{oid_of(data)}.bin").write_text(pointer_to(data))
            if stored:
                self.objects[oid_of(data)] = data
        work.git("add", ".")
        work.git("commit", "--quiet", "--message", "Add objects")

    def answer(self, request):
        if request.path.endswith("/objects/batch"):
            return self.on_batch(request, self._batch)
        return self.on_download(request, self.serve)

    def serve(self, request):
        data = self.objects[re.search("[0-9a-f]{64}", request.path)[0]]
        if wanted := re.fullmatch(r"bytes=(\d+)-", request.headers.get("Range", "")):
            rest, place = data[int(wanted[1]) :], f"bytes {wanted[1]}-{len(data) - 1}/{len(data)}"
            return Response(206, {"Content-Length": len(rest), "Content-Range": place}, rest)
        return Response(200, {"Content-Length": len(data)}, data)

    def _batch(self, request):
        asked = json.loads(request.body)["objects"]
        self.batches.append([each["oid"] for each in asked])
        return as_json(200, {"objects": [each | self._offer(each["oid"]) for each in asked]})

    def _offer(self, oid):
        if oid not in self.objects:
            return {"error": {"code": 404, "message": "No such object"}}
        return {"actions": {"download": self.action_for(oid)}}

"""One request of each kind, recorded with what its answer lets the client conclude."""

import http.client
import json
import re
import shutil
import subprocess
import time
from contextlib import closing, contextmanager
from urllib.parse import quote

from millpond.cluster.git import pktline
from tests.chaos import commits
from tests.chaos.containers import PORT
from tests.chaos.history import LFS_REF, MISSING, OK, REFUSED, UNKNOWN, Operation
from tests.harness.git import git, parse_refs, try_git
from tests.harness.wire import ZERO, push_body, report_lines

REFS = ("refs/heads/main", "refs/heads/left", "refs/heads/right")

_TIMEOUT = 90
_NOW_AT = re.compile(r"the ref is now at (\w{12})")
_LOST_RACE = re.compile(r"is now at|stale info")
_COLLATERAL = re.compile(r"another ref of this atomic push|atomic push failed")
_NO_PROMISE = re.compile(r"outcome (is )?unknown|may or may not|internal|remote failure")


class Recorder:
    def __init__(self):
        self.history = []
        self.commits = {}
        """By the first digits of their ids, which is all that a refusal gives."""

    @contextmanager
    def record(self, kind, repository, via, **facts):
        operation = Operation(kind, repository, time.monotonic(), via=via, **facts)
        self.commits.update({oid[:12]: oid for oid in operation.new.values()})
        try:
            yield operation
        except ConnectionRefusedError as error:
            operation.outcome, operation.trouble = REFUSED, repr(error)
        except (OSError, http.client.HTTPException, subprocess.TimeoutExpired) as error:
            operation.trouble = repr(error)
        operation.end = time.monotonic()
        self.history.append(operation)

    def conclude(self, push, reasons):
        """From the report, which has None for each ref that it accepted."""
        refusals = " / ".join(filter(None, reasons.values()))
        if reasons.keys() != push.new.keys():
            push.trouble = f"the report is not whole: {reasons}"
            return
        if None in reasons.values():
            assert not refusals, f"an atomic push was accepted in part: {push} {reasons}"
            push.outcome = OK
        elif not _NO_PROMISE.search(refusals):
            push.outcome = REFUSED
            named = {ref: _NOW_AT.search(reason) for ref, reason in reasons.items()}
            push.saw = {ref: self.commits.get(at[1], at[1]) for ref, at in named.items() if at}
        causes = [reason for reason in reasons.values() if reason and not _COLLATERAL.search(reason)]
        push.trouble = "" if causes and all(map(_LOST_RACE.search, causes)) else refusals


def exchange(router, token, method, target, body=None, headers=None):
    if router.tls:
        connection = http.client.HTTPSConnection(router.address, PORT, timeout=_TIMEOUT, context=router.tls)
    else:
        connection = http.client.HTTPConnection(router.address, PORT, timeout=_TIMEOUT)
    with closing(connection):
        connection.request(method, target, body, {"Authorization": f"Bearer {token}", **(headers or {})})
        answer = connection.getresponse()
        return answer.status, answer.read()


def _all_refs(found):
    return dict.fromkeys([*REFS, LFS_REF]) | {
        ref: oid for ref, oid in found.items() if ref.startswith("refs/")
    }


class RawGit:
    def __init__(self, recorder, token):
        self._recorder, self._token = recorder, token

    def read(self, router, repository, kind="read"):
        with self._recorder.record(kind, repository, f"raw {router}") as read:
            target = f"/{repository}.git/info/refs?service=git-upload-pack"
            status, answer = exchange(router, self._token, "GET", target)
            if status == 200:
                listing = "\n".join(line.partition("\0")[0] for line in report_lines(answer)[1:])
                read.outcome, read.saw = OK, _all_refs(parse_refs(listing))
            else:
                read.outcome, read.trouble = MISSING if status == 404 else REFUSED, answer.decode()
        return read

    def fetch_by_id(self, router, repository, commit):
        arguments = [f"want {commit}\n".encode(), b"deepen 1\n", b"done\n"]
        body = pktline.packet(b"command=fetch\n") + b"0001" + b"".join(map(pktline.packet, arguments))
        headers = {"Content-Type": "application/x-git-upload-pack-request", "Git-Protocol": "version=2"}
        with self._recorder.record("fetch_by_id", repository, f"raw {router}") as fetch:
            target = f"/{repository}.git/git-upload-pack"
            _, answer = exchange(router, self._token, "POST", target, body + pktline.FLUSH, headers)
            if b"packfile\n" in answer or b"not our ref" in answer:
                fetch.outcome, fetch.found = OK, {commit: b"packfile\n" in answer}
            else:
                fetch.outcome, fetch.trouble = REFUSED, answer.decode(errors="replace")
        return fetch

    def push(self, router, repository, old, new, objects, midway=lambda: None, lfs=None):
        commands = [(old[ref] or ZERO, new[ref], ref) for ref in new]
        body = push_body(commands, commits.pack(objects), "report-status atomic")

        def parts():
            yield body[:-30]
            midway()
            yield body[-30:]

        headers = {"Content-Type": "application/x-git-receive-pack-request", "Content-Length": len(body)}
        with self._recorder.record("push", repository, f"raw {router}", old=old, new=new, lfs=lfs) as push:
            target = f"/{repository}.git/git-receive-pack"
            status, answer = exchange(router, self._token, "POST", target, parts(), headers)
            if status == 200:
                report = report_lines(answer)
                lines = [[*line.split(" ", 2), None] for line in report[1:]]
                self._recorder.conclude(push, {line[1]: line[2] for line in lines})
                if push.trouble:
                    push.trouble += f" {report[:1]}"
            else:
                push.trouble = answer.decode()
        return push


class StockGit:
    def __init__(self, recorder, token, folder):
        self._recorder, self._token, self._folder = recorder, token, folder
        self._cloned = None

    def read(self, router, repository):
        """A fetch if the last read was of this repository, and otherwise a clone."""
        url, fresh = self._url(router, repository), self._cloned != repository
        if fresh:
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder.mkdir()
        command = ["clone", "--bare", "--template=", url, "."] if fresh else ["fetch", url, "+refs/*:refs/*"]
        self._cloned = None
        with self._recorder.record("read", repository, f"git {command[0]} {router}") as read:
            done = self._git(router, *command)
            if done.returncode == 0:
                listing = git(self._folder, "for-each-ref", "--format=%(objectname) %(refname)")
                read.outcome, read.saw, self._cloned = OK, _all_refs(parse_refs(listing)), repository
            else:
                read.outcome, read.trouble = REFUSED, done.stderr.decode(errors="replace")
        return read

    def push(self, router, repository, old, new, objects):
        git(self._folder, "unpack-objects", "-q", stdin=commits.pack(objects))
        leases = [f"--force-with-lease={ref}:{old[ref] or ''}" for ref in new]
        updates = [f"{oid}:{ref}" for ref, oid in new.items()]
        with self._recorder.record("push", repository, f"git {router}", old=old, new=new) as push:
            url = self._url(router, repository)
            done = self._git(router, "push", "--porcelain", "--atomic", *leases, url, *updates)
            lines = re.findall(r"^(.)\t\w+:(\S+)\t(.*)$", done.stdout.decode(), re.MULTILINE)
            complaint = done.stderr.decode(errors="replace")
            if lines:
                self._recorder.conclude(push, {ref: why if flag == "!" else None for flag, ref, why in lines})
            elif "Nothing was changed" in complaint:
                push.outcome = REFUSED
            if push.trouble or not lines:
                push.trouble += f" {complaint}"
        return push

    def _git(self, router, *args):
        settings = ["-c", "maintenance.auto=false", "-c", "transfer.fsckObjects=true"]
        settings += ["-c", f"http.sslCAInfo={router.ca_file}"] if router.tls else []
        return try_git(self._folder, *settings, *args, timeout=_TIMEOUT)

    def _url(self, router, repository):
        return f"{router.url.replace('//', f'//admin:{self._token}@')}/{repository}.git"


def route_of(repository):
    return f"/repositories/{quote(repository, safe='')}"


class Admin:
    def __init__(self, recorder, token):
        self._recorder, self._token = recorder, token

    def request(self, router, method, route, body=None):
        data = None if body is None else json.dumps(body)
        status, answer = exchange(router, self._token, method, f"/api/v1{route}", data)
        return status, json.loads(answer) if answer else None

    def get(self, router, route):
        """Unrecorded, and None if there is no answer just now."""
        try:
            status, answer = self.request(router, "GET", route)
        except (OSError, http.client.HTTPException):
            return None
        return answer if status == 200 else None

    def call(self, router, kind, repository, method, route, body=None, parent=None, finish=None):
        """`finish` takes a job and returns it as it ended, or None."""
        with self._recorder.record(kind, repository, f"api {router}", parent=parent) as call:
            status, answer = self.request(router, method, route, body)
            call.answer = answer if answer and status != 202 else {}
            if status == 202:
                call.ids[f"job {answer['id']}"] = f"{answer['kind']} at {answer['created_at']}"
                job = finish(answer)
                if job and job["state"] == "done":
                    call.outcome, call.answer = OK, job["result"] or {}
                else:
                    call.trouble = str(job)
            elif status < 300:
                call.outcome = OK
                if kind in ("create", "fork"):
                    assert answer["path"] == repository, f"{kind} of {repository} answered with {answer}"
                    call.ids[f"repository {answer['id']}"] = repository
            else:
                code, call.trouble = answer["error"]["code"], str(answer["error"])
                call.outcome = UNKNOWN if code in ("outcome_unknown", "internal") else REFUSED
        return call

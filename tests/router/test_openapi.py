"""The OpenAPI document is valid, a real cluster keeps to it, and the Python client covers it."""

import hashlib
import inspect
import json
import os
import re
import threading
import typing
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from random import Random

import hypothesis
import msgspec
import pytest
import requests
import schemathesis
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from millpond.client import Issuers
from millpond.client.client import Client
from millpond.cluster.api.models import PREFIX
from millpond.cluster.errors import MillpondError
from tests.harness.cluster import WITH_SSH
from tests.harness.issuer import Forge
from tests.harness.ssh import new_key, public_text
from tests.harness.waiting import wait_for

EXAMPLES = int(os.environ.get("MILLPOND_API_EXAMPLES", "5"))
SEED = int(os.environ.get("MILLPOND_API_SEED", "1"))
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
# These succeed only with a lost majority, an emptied storage, and a backup's files.
MAY_ALWAYS_REFUSE = {"accept_dataloss", "remove_storage", "install_repository", "catch_up"}
SSH_KEY = Forge().key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


@pytest.fixture(scope="module")
def own_cluster(running_cluster):
    with running_cluster(nodes=4, router_settings={"job_concurrency": 1, **WITH_SSH}) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def document(own_cluster):
    return own_cluster.api("GET", "/openapi.json", token=None)


class Resources:
    """Things that exist, to put in the place of generated names, which would only ever get a 404."""

    def __init__(self, cluster, origin, receiver, folder):
        self._folder = folder
        self._cluster, self._origin, self._work, self._receiver = cluster, origin, origin.work, receiver
        origin.work.history(3, tagged=True)
        with cluster.failpoint("move-expected") as failpoint:
            repo = cluster.create()
            repo.begin_move(*repo.nodes()[:2])
            failpoint.wait_reached()
            # Queued behind the move. No other job would last until it is cancelled.
            job = cluster.begin(f"{repo.route}/verify")
            cluster.api("POST", f"/jobs/{job['id']}/cancel")
        cluster.finish(job, "cancelled")

    def make_plausible(self, name, case):
        """Calls on a repository's contents succeed only with names that fit them."""
        if name.endswith(("_key", "_issuer")):
            self._make_keys_plausible(name, case)
            return
        if name.endswith(("_from_trash", "_trash_item")):
            (repo := self._cluster.create()).trash()
            case.path_parameters, case.body = {"id": repo.id}, {} if name.startswith("restore") else case.body
            return
        cluster, who = self._cluster, {"name": "Ada", "email": "ada@example.com"}
        file = {"action": "write", "path": "a", "content": "b"}
        queries = {
            **{name: {} for name in ("list_refs", "list_commits", "get_commit", "list_tree", "list_events")},
            **{name: {"path": "notes/1.txt"} for name in ("read_file", "blame")},
            **{name: {"query": "1"} for name in ("search", "search_paths")},
            **{name: {} for name in ("get_tag", "get_signature")},
            "compare": {"base": "v1", "head": "main"},
            "download_archive": {"format": (case.query or {}).get("format", "zip")},
        }
        bodies = {
            "update_refs": {"updates": [{"ref": "refs/heads/absent", "old": None, "new": None}]},
            "create_commit": {
                "branch": "new",
                "parent": None,
                "message": "m",
                "author": who,
                "changes": [file],
            },
            "create_merge": {"branch": "main", "revision": "v1", "strategy": "fast-forward-only"},
            "read_commits": {"revisions": ["main", "absent"]},
            "read_files": {"files": [{"path": "notes/1.txt"}, {"path": "absent"}]},
            "create_trial_merge": {"branch": "main", "revision": "v1"},
            "create_revert": {"branch": "main", "revision": "main", "author": who},
            "create_cherry_pick": {"branch": "behind", "revision": "main", "author": who},
            "create_fetch": {"ref": "refs/merge-requests/1/head", "revision": "v1"},
            "create_tag": {"name": "new", "revision": "main", "message": "m", "tagger": who},
            "create_webhook": {"url": self._receiver.url},
            "rewind_repository": {"before": "2-1", "dry_run": True},
            "set_pre_receive": {"url": self._receiver.url},
            "purge_objects": {"objects": [self._work.git("rev-parse", "main")], "dry_run": True},
        }
        if name == "install_batch":
            upload = {"digest": "0" * 64, "size": 1}
            case.body = {
                "repositories": [{"path": cluster.unused_path(), "consignment": upload}],
                "contents": [],
            }
        if name not in (*queries, *bodies, "delete_webhook", "lift_block"):
            return
        repo = cluster.create()
        self._work.git("push", "--tags", repo.url, "main")
        real = {"repo": repo.id, "revision": "v1" if name == "get_tag" else "main"}
        if name == "delete_webhook":
            real["id"] = cluster.api("POST", f"{repo.route}/webhooks", bodies["create_webhook"])["id"]
        if name == "create_cherry_pick":
            self._work.git("push", repo.url, "main~:refs/heads/behind")
        if name == "lift_block":
            real["object"] = f"{repo.id:040}"
            cluster.api("POST", f"{repo.route}/purge", {"objects": [real["object"]], "allow_unknown": True})
        case.path_parameters = {key: real[key] for key in case.path_parameters}
        case.query, case.headers = queries.get(name, {}), {}
        if name in bodies:
            case.body = bodies[name]

    def _make_keys_plausible(self, name, case):
        cluster, forge = self._cluster, Forge()
        token, key = cluster.client.create_token(["tests/*"], "read").id, public_text(new_key(self._folder))
        if name == "create_issuer":
            case.body = {"name": forge.name, "public_key": forge.pem, "repositories": ["*"], "access": "read"}
            return
        real = {"id": token, "name": forge.register(cluster).name}
        if name == "remove_key":
            real["key"] = cluster.client.keys(token).add(key).id
        elif name == "remove_issuer_key":
            real["key"] = cluster.client.issuers.add_key(forge.name, Forge().pem).keys[0].id
        elif name != "delete_issuer":
            case.body = {"public_key": key if name == "add_key" else Forge().pem}
        case.path_parameters = {each: real[each] for each in case.path_parameters}

    def replenish(self):
        """After whatever the last operation did."""
        cluster = self._cluster
        for storage in self._listed("/storages"):
            if storage["state"].startswith("drain"):
                cluster.client.undrain_storage(storage["name"])
        wait_for(lambda: not cluster.sql("SELECT FROM jobs WHERE finished_at IS NULL"), "the jobs to end", 90)
        if sum(bool(repo["network"]) for repo in self._listed("/repositories")[-8:]) < 2:
            upstream = cluster.create(visibility="public")
            self._work.git("push", "--tags", upstream.url, "main")
            upstream.fork()
            cluster.create(object_format="sha256")
            cluster.import_from(self._origin, filter="blob:none")
        if not self._listed("/tokens"):
            cluster.client.create_token(["tests/*"], "read")

    def parameters(self, case, random):
        """Unless it is made here, each is one of what the route before it lists."""
        cluster, found = self._cluster, dict(case.path_parameters)
        if case.path.startswith(f"{PREFIX}/captures/"):
            capture = cluster.api("POST", f"/repositories/{self._listed('/repositories')[-1]['id']}/captures")
            real = {"id": capture["id"], "digest": capture["repositories"][0]["refs"]["digest"]}
        elif case.path.startswith(f"{PREFIX}/intakes/"):
            real = {"id": cluster.api("POST", "/intakes", {"path": cluster.unused_path()})["id"]}
            if "digest" in found:
                case.body = random.randbytes(random.randrange(1, 1000))
                real["digest"] = hashlib.sha256(case.body).hexdigest()
        else:
            real = {"set": random.choice(cluster.client.status().storage_sets).id} if "set" in found else {}
            for match in re.finditer(r"/\{(\w+)\}", case.path):
                if items := self._listed(case.path[: match.start()]):
                    item = random.choice(items[-6:])
                    real[match[1]] = item.get("id", item.get("name"))
        return {name: real.get(name, generated) for name, generated in found.items()}

    def body(self, generated, random):
        storages = [each["name"] for each in self._listed("/storages")]
        real = {
            "path": self._cluster.unused_path,
            "default_branch": lambda: "main",
            "member": lambda: random.choice(self._listed("/repositories") or [{"path": "gone"}])["path"],
            "storage": lambda: random.choice(storages),
            "storages": lambda: random.sample(storages, random.randint(2, 3)),
            "repositories": lambda: ["tests/*"],
            "filter": lambda: "blob:none",
        }
        return generated | {key: real[key]() for key in real if key in generated and random.random() < 0.8}

    def keep_on_loopback(self, body):
        """A node calls the URL that it is given, so no generated one may be valid."""
        for key in ("import_url", "sync_url", "url"):
            if isinstance(body.get(key), str):
                body[key] = self._origin.url if len(body[key]) % 4 else f"not http {body[key]}"
        nested = (
            each
            for key in ("webhooks", "repositories")
            if isinstance(body.get(key), list)
            for each in body[key]
        )
        for each in nested:
            if isinstance(each, dict):
                self.keep_on_loopback(each)

    def _listed(self, route):
        status, page = self._cluster.request("GET", f"{route}?limit=1000")
        return page.get("items", []) if status == 200 else []


def exercise(operation, mode, examples, send, until=lambda: False):
    @hypothesis.seed(SEED)
    @hypothesis.settings(
        max_examples=examples,
        # No shrinking: each call changes the cluster, so none can be repeated.
        phases=[hypothesis.Phase.generate],
        deadline=None,
        database=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(operation.as_strategy(mode))
    def run(case):
        if not until():
            send(case, mode)

    run()


def has_invalid_input(definition):
    takes_json = "application/json" in definition.get("requestBody", {}).get("content", {})
    return takes_json or any(each["schema"] != {"type": "string"} for each in definition["parameters"])


def test_the_document_is_valid_openapi_3_1(document):
    assert document["openapi"].startswith("3.1.")
    schemathesis.openapi.from_dict(document).validate()
    with pytest.raises(ValueError, match="title"):
        schemathesis.openapi.from_dict(document | {"info": {"version": "1"}}).validate()
    names = [operation["operationId"] for path in document["paths"].values() for operation in path.values()]
    assert len(set(names)) == len(names)
    used = set(re.findall(r'"\$ref": "#/components/schemas/([^"]+)"', json.dumps(document)))
    assert used == set(document["components"]["schemas"])


@pytest.mark.timeout(180 + 6 * EXAMPLES)
def test_no_request_gets_a_500_and_every_answer_keeps_to_the_document(
    own_cluster, document, origin, receiver, tmp_path
):
    resources, seen, failures = Resources(own_cluster, origin, receiver, tmp_path), {}, []
    # Every call has the token. tests/access covers those that do not.
    config = schemathesis.Config.from_dict({"generation": {"with-security-parameters": False}})
    headers = {"Authorization": f"Bearer {own_cluster.token}"}

    def send(case, mode):
        if case.path_parameters and random.random() < 0.75:
            case.path_parameters = resources.parameters(case, random)
        if mode is GenerationMode.POSITIVE and isinstance(case.body, dict):
            case.body = resources.body(case.body, random)
        if isinstance(case.body, dict):
            resources.keep_on_loopback(case.body)
        if mode is GenerationMode.POSITIVE and case.query and random.random() < 0.5:
            case.query.pop("cursor", None)
        if not statuses:
            resources.make_plausible(name, case)
        response = case.call(own_cluster.url, session, headers, allow_redirects=False)
        statuses[response.status_code] += 1
        try:
            case.validate_response(response, CHECKS)
        except schemathesis.errors.FailureGroup as failure:
            failures.append(failure)

    def succeeded():
        return min(statuses) < 300

    with requests.Session() as session:
        session.trust_env = False
        for result in schemathesis.openapi.from_dict(document, config=config).get_all_operations():
            operation = result.ok()
            name = operation.definition.raw["operationId"]
            statuses = seen[name] = Counter()
            random = Random(f"{SEED} {name}")
            resources.replenish()
            exercise(operation, GenerationMode.POSITIVE, EXAMPLES, send)
            if has_invalid_input(operation.definition.raw):
                exercise(operation, GenerationMode.NEGATIVE, EXAMPLES, send)
            if not succeeded() and name not in MAY_ALWAYS_REFUSE:
                resources.replenish()
                exercise(operation, GenerationMode.POSITIVE, 150, send, until=succeeded)
            print(f"{name:24} {dict(sorted(statuses.items()))}")
    print(sum(each.total() for each in seen.values()), "requests to", len(seen), "operations")

    if failures:
        raise BaseExceptionGroup("some answers broke the document's promises", failures)
    assert len(seen) == sum(map(len, document["paths"].values()))
    unreached = {name for name, statuses in seen.items() if min(statuses) >= 300} - MAY_ALWAYS_REFUSE
    assert not unreached, (
        "these never succeeded, so their answers went unchecked; give Resources what they need"
    )


@pytest.fixture
def recorder():
    """A server that refuses everything, and the calls that it has had."""
    calls = []

    class Handler(BaseHTTPRequestHandler):
        def refuse(self):
            calls.append((self.command.lower(), self.path.partition("?")[0]))
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(404)
            self.end_headers()

        def log_message(self, *_):
            pass

        do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = refuse

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}", calls
        server.shutdown()
        thread.join()


def argument_for(kind):
    origin, choices = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        return tuple(map(argument_for, choices))
    if origin is typing.Literal:
        return choices[0]
    if origin in (Iterable, Sequence, list):
        return [argument_for(choices[0])]
    if origin is typing.Annotated:
        return argument_for(choices[0])
    if inspect.isclass(kind) and issubclass(kind, msgspec.Struct):
        return kind(**{f.name: argument_for(f.type) for f in msgspec.structs.fields(kind) if f.required})
    return 1 if int in (kind, *choices) else b"x" if kind is bytes else "x"


def call_every_method(of):
    """And those of the objects that it hands out for one repository."""
    for name, method in inspect.getmembers(of, inspect.ismethod):
        if not name.startswith("_"):
            parameters = inspect.signature(method, eval_str=True).parameters.values()
            arguments = {p.name: argument_for(p.annotation) for p in parameters if p.default is p.empty}
            if "public_key" in arguments:
                arguments["public_key"] = Forge().pem if isinstance(of, Issuers) else SSH_KEY
            with suppress(MillpondError):
                if isinstance(answer := method(**arguments), Iterator):
                    next(answer)
                elif type(answer).__module__.startswith("millpond.client."):
                    call_every_method(answer)


def test_the_client_calls_every_operation_and_nothing_else(document, recorder):
    url, calls = recorder
    call_every_method(client := Client(url, "token"))
    call_every_method(client.issuers)
    call_every_method(client.trash)
    operations = {
        operation["operationId"]: (method, re.sub(r"\{\w+\}", "[^/]+", path))
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    }

    def operation_of(method, path):
        fitting = (
            name for name, (m, route) in operations.items() if m == method and re.fullmatch(route, path)
        )
        return next(fitting, f"{method} {path}")

    called = {operation_of(method, path) for method, path in calls if path.startswith(PREFIX)}
    assert called | {"get_openapi"} == set(operations)

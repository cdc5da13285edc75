"""Python programs written against the last release keep working, and the client stays light."""

import inspect
import json
import pickle
import re
import subprocess
import sys
from importlib import import_module

import pytest

import millpond
from millpond import errors, models, old_imports
from millpond.tools.backup import Damaged, Failure, ProgressMeter
from millpond.tools.importing import ImportedRepository, Report
from tests.upgrade import public_api
from tests.upgrade.release import LAST_RELEASE, git

SERVER = ("millpond.node", "millpond.router", "millpond.cli", "millpond.cluster.raft")
HEAVY = ("aiohttp", "asyncpg", "pygit2", "pysyncobj", "typer")
PACKAGES = ("millpond", "millpond.client", "millpond.tools.backup", "millpond.tools.importing")

NAMED_IN_A_DOCSTRING = ["millpond.cli.backup.check"]


def documented_modules(commit):
    pattern = r"from millpond[a-z_.]* import|`millpond\.[a-z_.]+`"
    found = git("grep", "-ohE", pattern, commit, "--", "docs", "README.md").decode()
    return sorted(set(re.findall(r"millpond[a-z_.]*", found)))


def api_of(release, commit):
    modules = [*documented_modules(commit), *NAMED_IN_A_DOCSTRING]
    program = f"import json; print(json.dumps({{n: describe(find(n)) for n in public_names({modules})}}))"
    return json.loads(release.python(inspect.getsource(public_api) + program))


def breaks_of(api):
    for name, description in api.items():
        try:
            today = public_api.find(name)
        except (ImportError, AttributeError):
            yield f"{name} is gone; add it to src/millpond/old_imports.py"
        else:
            yield from public_api.breaks(name, description, public_api.describe(today))


def loaded_by(program):
    command = [sys.executable, "-P", "-c", f"{program}\nimport sys; print(*sys.modules)"]
    return set(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.split())


def test_every_public_name_method_parameter_and_field_of_the_last_release_is_still_there(last_release):
    api = api_of(last_release, LAST_RELEASE)
    assert {name.rpartition(".")[2] for name in api} >= {"Client", "Browser", "Objects", "Pack", "Damaged"}
    assert list(breaks_of(api)) == []


def test_the_comparison_notices_each_kind_of_break():
    def old(path, role="read-only", *, meter=None): ...

    def breaks(new):
        return list(public_api.breaks("f", *({"parameters": public_api.parameters(f)} for f in (old, new))))

    assert not breaks(lambda path, role="read-only", more=1, *, meter=None, other=2: None)
    assert breaks(lambda path, role="read-only", *, progress=None: None) == ["f no longer takes meter"]
    assert breaks(lambda path, *, role="read-only", meter=None: None) == ["f takes role in another position"]
    assert breaks(lambda path, role="read-write", *, meter=None: None) == ["f changed the default of role"]
    assert breaks(lambda path, role="read-only", *, meter=None, key: None) == ["f now requires key"]
    described = [public_api.describe(each) for each in (errors.MergeConflict, errors.NotFound)]
    assert {"E lost 'conflict'", "E.status is no longer 409", "E.__init__ is gone"} <= set(
        public_api.breaks("E", *described)
    )


def test_what_the_last_release_pickled_loads_as_todays_types(last_release):
    program = """
import pickle, sys
from millpond.cli.backup.format import Damaged, Failure
from millpond.cli.backup.meter import Meter
from millpond.cli.editor import write
from millpond.cli.importing.report import Arrival, Report
from millpond.cluster.state.contents import Objects
from millpond.router.api.models import CapturedPool, Page
report = Report(False, [Arrival("a/b", "b", "imported", 1, None, [], [])], [Failure("a/c", "conflict", "no")])
values = [Page([CapturedPool(1, Objects())], None), write("f", "text"), Meter("step"), report, Damaged("bad")]
sys.stdout.buffer.write(pickle.dumps(values))
"""
    page, change, meter, report, error = pickle.loads(last_release.python(program))
    assert page == models.Page([models.CapturedPool(1, models.Objects())], None)
    assert change == models.WriteFile("f", content="text")
    assert meter == ProgressMeter("step")
    imported = ImportedRepository("a/b", "b", "imported", 1, None, [], [])
    assert report == Report(False, [imported], [Failure("a/c", "conflict", "no")])
    assert type(error) is Damaged


@pytest.mark.parametrize("old", old_imports._MODULES)
def test_an_old_module_has_the_very_objects_of_the_new_one(old):
    module, (new, new_names) = import_module(f"millpond.{old}"), old_imports._MODULES[old]
    # A pull can leave an old package's folder with only its `__pycache__`. That imports as an empty package.
    assert getattr(module, "__file__", None) is None, "a real module hides the old path"
    for name in (name for name in vars(module) if new and not name.startswith("_")):
        assert getattr(module, name) is public_api.find(f"millpond.{new}.{new_names.get(name, name)}")


def test_importing_the_package_loads_next_to_nothing():
    loaded = loaded_by("import millpond") - loaded_by("import importlib.machinery, typing")
    assert loaded == {"millpond", "millpond.cluster", "millpond.lazy_exports", "millpond.old_imports"}


def test_the_client_loads_no_server_code():
    loaded = loaded_by("from millpond import *; Client('http://127.0.0.1:1').editor(1); models.Commit")
    assert [name for name in loaded if f"{name}.".startswith(tuple(f"{n}." for n in SERVER + HEAVY))] == []


def test_the_old_paths_to_the_client_load_no_server_code():
    program = """
from millpond.cli import browser, client, editor, feed
from millpond.router.api import models
from millpond.router.browse.models import *
import millpond.router.edits.models, millpond.router.events.models
assert client.Client is millpond.Client and millpond.router.edits.models.Answer is models.Answer
"""
    empty_packages = {"millpond.cli", "millpond.router", "millpond.router.api", "millpond.router.events"}
    aliases = {f"millpond.{old}" for old in old_imports._MODULES}
    assert loaded_by(program) - loaded_by("from millpond import Client") - aliases == empty_packages


@pytest.mark.parametrize("package", [import_module(name) for name in PACKAGES], ids=PACKAGES)
def test_a_package_has_all_that_it_lists_and_no_more(package):
    assert all(getattr(package, name) for name in package.__all__)
    assert set(package.__all__) <= set(dir(package))
    assert not hasattr(package, "Clinet")


def test_every_type_of_the_client_is_in_models_or_errors():
    modules = [f"millpond.cluster.api.{name}" for name in ("models", "browse", "edits", "events")]
    found = map(public_api.find, public_api.public_names(["millpond", "millpond.cluster.errors", *modules]))
    exported = [getattr(each, name) for each in (models, errors, millpond.client) for name in each.__all__]
    missing = {each.__name__ for each in found if inspect.isclass(each) and each not in exported}
    assert missing == {"ErrorBody", "Record"}, "those two are only an envelope and a base class"

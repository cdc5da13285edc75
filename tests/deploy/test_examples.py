"""The example configs and the systemd units stay true to the daemons."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from millpond.cluster.config.settings import load, read_table
from millpond.node.config import NodeConfig
from millpond.router.config import RouterConfig

DEPLOY = Path(__file__).parents[2] / "deploy"
KINDS = {"node": NodeConfig, "router": RouterConfig}

pytestmark = pytest.mark.parametrize("daemon", KINDS)


def example(daemon):
    return DEPLOY / f"examples/{daemon}.toml"


def uncommented(daemon, folder, *, with_examples):
    line = r"^# (\w+ = .*)$" if with_examples else r"^# (\w+ = [^#\n]*)$"
    file = folder / "config.toml"
    file.write_text(re.sub(line, r"\1", example(daemon).read_text(), flags=re.MULTILINE))
    return file


def test_an_example_shows_every_setting_with_a_value_that_loads(daemon, tmp_path):
    file = uncommented(daemon, tmp_path, with_examples=True)
    load(file, KINDS[daemon])
    assert set(read_table(file)) == set(KINDS[daemon].__struct_fields__)


def test_a_commented_value_is_the_default(daemon, tmp_path):
    load(example(daemon), KINDS[daemon])
    file = uncommented(daemon, tmp_path, with_examples=False)
    config = load(file, KINDS[daemon])
    commented = read_table(file).keys() - read_table(example(daemon)).keys()
    defaults = {field.name: field.default for field in msgspec.structs.fields(config)}
    assert commented
    for name in commented:
        value, default = getattr(config, name), defaults[name]
        # An address has no equality but that of its text.
        assert value == default or str(value) == str(default), name


def test_systemd_finds_no_fault_in_a_unit(daemon, tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    unit = tmp_path / f"millpond-{daemon}.service"
    # systemd checks that the program exists, and here it is installed elsewhere.
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/millpond/bin/millpond", f'"{sys.executable}"'))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert unit.name not in result.stderr

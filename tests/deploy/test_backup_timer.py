"""The systemd timer for backups and its service."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

UNITS = Path(__file__).parents[2] / "deploy/systemd"


def test_systemd_finds_no_fault_in_the_timer_or_its_service(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    units = [tmp_path / f"millpond-backup.{kind}" for kind in ("service", "timer")]
    for unit in units:
        # systemd checks that the program exists, and here it is installed elsewhere.
        text = (UNITS / unit.name).read_text()
        unit.write_text(text.replace("/opt/millpond/bin/millpond", f'"{sys.executable}"'))
    result = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert result.returncode == 0 and "millpond-backup" not in result.stderr, result.stderr

"""Compose does not publish plain HTTP beyond loopback unless it is told to."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "deploy/image/make_secrets.py"


@pytest.mark.parametrize("bind", ["0.0.0.0", "[::]", "192.0.2.1"])
def test_the_first_container_refuses_before_it_makes_anything(bind):
    settings = {"BIND": bind, "HTTPS_CERT": "", "ALLOW_PLAIN_HTTP": "false"}
    run = subprocess.run([sys.executable, SCRIPT], env=settings, capture_output=True, text=True)
    assert run.returncode == 1
    assert "set MILLPOND_HTTPS_CERT, or MILLPOND_ALLOW_PLAIN_HTTP=true" in run.stderr

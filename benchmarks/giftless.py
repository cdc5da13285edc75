"""The baseline for LFS: one unreplicated copy on giftless. It checks no token or hash, and syncs nothing."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

from millpond.cli.local.ports import HOST, is_listening
from tests.harness.waiting import wait_for

# Its package declares no dependencies.
_PACKAGES = (
    "giftless==0.6.2 figcan flask flask-classful flask-marshmallow gunicorn marshmallow<4 marshmallow-enum "
    "pyjwt python-dateutil python-dotenv pyyaml typing-extensions webargs"
)
# Its own `allow_anon:read_write` refuses every upload.
_ANYONE = """
from giftless.auth.identity import DefaultIdentity, Permission

def may_write(request):
    user = DefaultIdentity("anyone")
    user.allow("bench", permissions=Permission.all())
    return user
"""


@contextmanager
def running(folder, port):
    """Yield its URL and its folder of objects. It is installed there, and has a worker for each core."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run(
        [folder / "bin/pip", "install", "--quiet", *_PACKAGES.split()], check=True, stderr=subprocess.DEVNULL
    )
    (folder / "anyone.py").write_text(_ANYONE)
    config = {
        "AUTH_PROVIDERS": ["anyone:may_write"],
        "LEGACY_ENDPOINTS": False,
        "PRE_AUTHORIZED_ACTION_PROVIDER": None,
    }
    options = [f"--bind={HOST}:{port}", f"--workers={os.cpu_count()}", "--threads=4", "--timeout=600"]
    with (folder / "log").open("wb") as log:
        child = subprocess.Popen(
            [folder / "bin/gunicorn", *options, "giftless.wsgi_entrypoint:app"],
            cwd=folder,
            env={"GIFTLESS_CONFIG_STR": json.dumps(config), "HOME": str(folder)},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        wait_for(lambda: is_listening(port), "giftless")
        yield f"http://{HOST}:{port}", folder / "lfs-storage"
    finally:
        os.killpg(child.pid, signal.SIGKILL)
        child.wait()

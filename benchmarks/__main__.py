"""`make bench`. docs/performance.md says what each part measures."""

import argparse
import signal
import tempfile
from pathlib import Path

from benchmarks import (
    baseline,
    browsing,
    families,
    growth,
    lfs,
    million,
    overload,
    restores,
    speed,
    ssh,
    tls_clones,
)

_SPEED = (*speed.Comparison.PARTS, *speed.VARIANTS)
_OTHERS = ("families", "families_replayed", "growth", "million", "overload")

_DEFAULT = (*_SPEED, *tls_clones.PARTS, *ssh.PARTS, *lfs.PARTS, *restores.PARTS, *browsing.PARTS)

parser = argparse.ArgumentParser("make bench ARGS=...", description="Millpond against git http-backend.")
parser.add_argument("--repository", metavar="PATH|URL", help="its branches and tags, not a generated history")
parser.add_argument(
    "parts", nargs="*", help=f"by default {', '.join(_DEFAULT)}. Others: {', '.join(_OTHERS)}"
)
options = parser.parse_args()
parts = set(options.parts or _DEFAULT)
if unknown := parts - {*_DEFAULT, *_OTHERS}:
    parser.error(f"there is no part '{min(unknown)}'; the parts are {', '.join((*_DEFAULT, *_OTHERS))}")

# The servers run in sessions of their own, and are stopped as the exception passes.
signal.signal(signal.SIGTERM, signal.default_int_handler)
with tempfile.TemporaryDirectory(prefix="millpond-bench-") as name:
    folder = Path(name)
    # PostgreSQL may run as another user.
    folder.chmod(0o711)
    if parts.intersection(_SPEED):
        baseline.program("nginx")
        baseline.program("fcgiwrap")
        speed.run(folder, options.repository, parts)
    if parts.intersection(tls_clones.PARTS):
        tls_clones.run(folder, options.repository, parts)
    if parts.intersection(ssh.PARTS):
        ssh.run(folder, options.repository)
    if parts.intersection(lfs.PARTS):
        lfs.run(folder, parts)
    if parts.intersection(restores.PARTS):
        restores.run(folder)
    if parts.intersection(browsing.PARTS):
        browsing.run(folder, options.repository)
    for part in sorted(parts & {"families", "families_replayed"}):
        families.run(folder, options.repository, replay=part != "families")
    if "growth" in parts:
        growth.run(folder)
    if "million" in parts:
        million.run()
    if "overload" in parts:
        overload.run(folder)

"""Virtual environments that borrow the dependencies of this one, and so need no network."""

import subprocess
import sysconfig
from pathlib import Path


def borrowing_environment(python, folder, *, with_millpond):
    """Make one in `folder` and return its interpreter."""
    subprocess.run([python, "-m", "venv", "--without-pip", folder], check=True)
    (packages,) = Path(folder).glob("lib/python*/site-packages")
    ours = sysconfig.get_path("purelib")
    # A plain path brings the packages, but not the hook through which the checkout is installed.
    line = f"import site; site.addsitedir({ours!r})" if with_millpond else ours
    (packages / "borrowed.pth").write_text(f"{line}\n")
    return Path(folder, "bin/python")

"""Builds Millpond's images with no image registry, from this machine's own apt and pip sources.

Prints their tags as the variables that compose.yaml reads. Each tag is a hash of what went into the image,
so what is already there is not built again.
"""

import argparse
import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
CACHE = CHECKOUT / "build/images"
SOURCES = ("src/millpond", "deploy/image")
FILES = ("pyproject.toml", "deploy/Dockerfile")
DEBIAN_PYTHON = "/usr/bin/python3"
OLDEST_DEBIAN = 12


class BuildError(Exception):
    pass


@dataclass(frozen=True)
class Images:
    millpond: str
    postgres: str
    base: str


@dataclass(frozen=True)
class DebianImage:
    """An image made of Debian's packages. Its `files` are pairs of a source and a path in the image."""

    name: str
    packages: tuple[str, ...]
    instructions: tuple[str, ...]
    hooks: tuple[str, ...] = ()
    files: tuple[tuple[Path, str], ...] = ()

    @property
    def tag(self) -> str:
        words = repr((_suite(), self.packages, self.instructions, self.hooks)).encode()
        return f"{self.name}:{_digest(words, *(source.read_bytes() for source, _ in self.files))}"


_ENVIRONMENT = "ENV LANG=C.UTF-8 PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
BASE = DebianImage(
    "millpond-base",
    ("python3", "python3-venv", "git", "tini", "passwd", "nftables"),
    (_ENVIRONMENT, 'CMD ["sh"]'),
)
POSTGRES = DebianImage(
    "millpond-postgres",
    ("postgresql",),
    (
        f"{_ENVIRONMENT} PGDATA=/var/lib/postgresql/data",
        'ENTRYPOINT ["postgres-entrypoint"]',
        'CMD ["postgres"]',
        "EXPOSE 5432",
        # On SIGTERM, PostgreSQL waits for every client to leave, and routers never do.
        "STOPSIGNAL SIGINT",
        # mmdebstrap empties /run after its last hook.
        "RUN install -d -o postgres -g postgres /run/postgresql",
    ),
    hooks=(
        '--setup-hook=mkdir -p "$1/etc/postgresql-common/createcluster.d"',
        '--setup-hook=echo create_main_cluster=false >"$1/etc/postgresql-common/createcluster.d/none.conf"',
        "--customize-hook=chroot \"$1\" sh -c 'ln -s /usr/lib/postgresql/*/bin/* /usr/local/bin'",
        '--customize-hook=chroot "$1" install -d -o postgres -g postgres -m 0700 /var/lib/postgresql/data',
        # The package makes a private key, which every copy of the image would share.
        '--customize-hook=rm -f "$1"/etc/ssl/private/*',
    ),
    files=((CHECKOUT / "deploy/image/postgres-entrypoint", "/usr/local/bin/postgres-entrypoint"),),
)


def obstacle() -> str | None:
    """Why the images cannot be built on this machine, if they cannot."""
    if not shutil.which("docker"):
        return "Docker is not installed"
    if subprocess.run(["docker", "version"], capture_output=True).returncode:
        return "the Docker daemon does not answer this user"
    release = platform.freedesktop_os_release() if Path("/etc/os-release").exists() else {}
    if release.get("ID") != "debian" or int(release.get("VERSION_ID", OLDEST_DEBIAN)) < OLDEST_DEBIAN:
        return (
            f"the base images are made from this machine's apt sources, which needs Debian {OLDEST_DEBIAN}+"
        )
    if _exists(BASE.tag) and _exists(POSTGRES.tag):
        return None
    if not shutil.which("mmdebstrap"):
        return "mmdebstrap, which makes the base images, is not installed (apt install mmdebstrap)"
    if os.geteuid() and not shutil.which("newuidmap"):
        return "mmdebstrap needs root or user namespaces to make the base images (apt install uidmap)"
    return None


def build(*, refresh: bool = False) -> Images:
    """Safe to call from several processes at once. `refresh` takes the newest packages and wheels."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock, ThreadPoolExecutor() as threads:
        fcntl.flock(lock, fcntl.LOCK_EX)
        base, postgres = (threads.submit(_bootstrap, image, refresh) for image in (BASE, POSTGRES))
        wheels = _wheels(refresh)
        return Images(_application(base.result(), wheels), postgres.result(), base.result())


def _bootstrap(image: DebianImage, refresh: bool) -> str:
    if _exists(image.tag) and not refresh:
        return image.tag
    _say(f"Making {image.tag} from Debian's packages")
    apt = Path("/etc/apt")
    sources = [*apt.glob("sources.list"), *apt.glob("sources.list.d/*.list")]
    sources += apt.glob("sources.list.d/*.sources")
    # Only how to reach the sources: other settings name programs that the new system lacks.
    reach = [line for line in _run("apt-config", "dump").splitlines() if line.startswith("Acquire::")]
    reach = [line for line in reach if "proxy" in line.lower() or "::Check-" in line]
    with tempfile.TemporaryDirectory() as folder:
        # Without root, mmdebstrap reads its settings as another user.
        Path(folder).chmod(0o711)
        archive, settings = Path(folder, "root.tar"), Path(folder, "apt.conf")
        settings.write_text("".join(f"{line}\n" for line in reach))
        _run(
            "mmdebstrap",
            "--variant=essential",
            f"--include={','.join(image.packages)}",
            f"--aptopt={settings}",
            "--dpkgopt=force-unsafe-io",
            *(f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in ("man", "info", "locale")),
            *image.hooks,
            *(f"--customize-hook=upload {shlex.quote(str(source))} {path}" for source, path in image.files),
            *(f'--customize-hook=chmod 0755 "$1{path}"' for _, path in image.files),
            # Sources and proxies may hold passwords.
            '--customize-hook=rm -rf "$1"/etc/apt/sources.list* "$1"/etc/apt/apt.conf.d/99mmdebstrap',
            _suite(),
            archive,
            *(source for source in sources if source.read_text().strip()),
        )
        _import(archive, image)
    return image.tag


def _import(archive: Path, image: DebianImage) -> None:
    # An import cannot RUN, and Docker 20 refuses STOPSIGNAL there too.
    later = [line for line in image.instructions if line.startswith(("RUN", "STOPSIGNAL"))]
    changes = [f"--change={line}" for line in image.instructions if line not in later]
    imported = _run("docker", "import", *changes, archive).strip()
    with tempfile.TemporaryDirectory() as context:
        Path(context, "Dockerfile").write_text("\n".join([f"FROM {imported}", *later]))
        _run("docker", "build", "--network=none", f"--tag={image.tag}", context)


def _wheels(refresh: bool) -> Path:
    wanted = _run(sys.executable, CHECKOUT / "deploy/image/requirements.py", CHECKOUT / "pyproject.toml")
    folder = CACHE / f"wheels-{_digest(_suite().encode(), wanted.encode())}"
    if folder.exists() and not refresh:
        return folder
    _say("Building the wheels of the dependencies")
    # The wheels must fit the image's Python, which is this machine's Debian one.
    target = ["--python", DEBIAN_PYTHON] if Path(DEBIAN_PYTHON).exists() else []
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        made = Path(scratch, "wheels")
        _run(sys.executable, "-m", "pip", *target, "wheel", "--wheel-dir", made, *wanted.splitlines())
        shutil.rmtree(folder, ignore_errors=True)
        made.rename(folder)
    return folder


def _application(base: str, wheels: Path) -> str:
    # A copy, so that the tag is true of the image even if the checkout is edited meanwhile.
    with tempfile.TemporaryDirectory() as folder:
        context = Path(folder)
        for name in SOURCES:
            shutil.copytree(
                CHECKOUT / name, context / name, ignore=shutil.ignore_patterns("__pycache__", ".*")
            )
        for name in FILES:
            shutil.copy(CHECKOUT / name, context / name)
        parts = [_run("docker", "image", "inspect", "--format={{.Id}}", base).encode()]
        parts += sorted(os.fsencode(wheel.name) for wheel in wheels.iterdir())
        for file in sorted(path for path in context.rglob("*") if path.is_file()):
            parts += [bytes(file.relative_to(context)), file.read_bytes()]
        tag = f"millpond:{_digest(*parts)}"
        if not _exists(tag):
            _say(f"Building {tag}")
            shutil.copytree(wheels, context / "wheels")
            options = ["--network=none", "--force-rm", f"--build-arg=BASE={base}", f"--tag={tag}"]
            _run("docker", "build", *options, "--file", context / "deploy/Dockerfile", context)
    return tag


def _suite() -> str:
    return platform.freedesktop_os_release()["VERSION_CODENAME"]


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()[:12]


def _exists(tag: str) -> bool:
    return subprocess.run(["docker", "image", "inspect", tag], capture_output=True).returncode == 0


def _run(*words: str | Path) -> str:
    result = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if result.returncode:
        ending = [line for text in (result.stdout, result.stderr) for line in text.splitlines()[-25:]]
        raise BuildError("\n".join([f"{words[0]} ended with status {result.returncode}:", *ending]))
    return result.stdout


def _say(message: str) -> None:
    sys.stderr.write(f"{message}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--refresh", action="store_true", help="start again from the newest packages and wheels"
    )
    refresh = parser.parse_args().refresh
    if reason := obstacle():
        sys.exit(f"cannot build the images: {reason}")
    try:
        images = build(refresh=refresh)
    except BuildError as error:
        sys.exit(f"cannot build the images: {error}")
    print(f"MILLPOND_IMAGE={images.millpond}")
    print(f"MILLPOND_POSTGRES_IMAGE={images.postgres}")
    print(f"MILLPOND_BASE_IMAGE={images.base}")


if __name__ == "__main__":
    main()

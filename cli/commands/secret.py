"""`millpond secret`. Each step of a rotation can be repeated, and refuses to run out of order."""

from pathlib import Path
from typing import Annotated

import typer

from millpond.cluster.errors import Conflict
from millpond.cluster.security.secret import SecretFile
from millpond.tools.formatting import printable

app = typer.Typer(
    help="Make the cluster secret, or rotate it: add, promote, then retire.",
    epilog="Example: millpond secret add /etc/millpond/cluster-secret",
    no_args_is_help=True,
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="The cluster_secret_file.", readable=False)]


@app.command(epilog="Example: millpond secret create cluster-secret")
def create(file: File) -> None:
    """Write a new secret to a file that only you can read. It does for an admin token too."""
    from millpond.cli.local.private_files import new_secret, write_private

    if file.exists():
        raise Conflict(f"{file} exists; to change a cluster secret, start with `millpond secret add`")
    write_private(file, f"{new_secret()}\n".encode())
    print(printable(f"Made {file}"))


@app.command(epilog="Example: millpond secret add /etc/millpond/cluster-secret")
def add(file: File) -> None:
    """Step 1: add the next secret, which daemons accept but do not sign with."""
    from millpond.cli.local.private_files import new_secret

    secrets = SecretFile.read(file)
    if secrets.previous:
        raise Conflict(f"{file} is in the middle of a rotation; end it with `millpond secret retire`")
    _save(file, SecretFile(secrets.current, next=secrets.next or new_secret()), "has the next secret")
    print("Once every daemon has this file, go on with `millpond secret promote`.")


@app.command(epilog="Example: millpond secret promote /etc/millpond/cluster-secret")
def promote(file: File) -> None:
    """Step 2: sign with the next secret, and go on accepting the previous one."""
    secrets = SecretFile.read(file)
    if not secrets.next and not secrets.previous:
        raise Conflict(f"{file} has no next secret; start with `millpond secret add`")
    _save(
        file,
        SecretFile(secrets.next, previous=secrets.current) if secrets.next else secrets,
        "signs with the new secret",
    )
    print("Once every daemon has this file, go on with `millpond secret retire`.")


@app.command(epilog="Example: millpond secret retire /etc/millpond/cluster-secret")
def retire(file: File) -> None:
    """Step 3: stop accepting the previous secret."""
    secrets = SecretFile.read(file)
    if secrets.next:
        raise Conflict(f"{file} does not sign with its next secret yet; run `millpond secret promote` first")
    _save(file, SecretFile(secrets.current), "has only one secret")
    print("Once every daemon has this file, the rotation is over.")


def _save(file: Path, contents: SecretFile, state: str) -> None:
    from millpond.cli.local.private_files import rewrite_private

    rewrite_private(file, contents.text.encode())
    print(printable(f"{file} {state}."))

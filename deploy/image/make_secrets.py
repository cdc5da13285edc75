"""Makes the secrets and certificates of the Compose cluster that do not exist yet."""

import ipaddress
import os
import secrets
import sys
from datetime import timedelta
from pathlib import Path

from millpond.cli.ca import CertificateAuthority
from millpond.cli.local.private_files import write_private

ROOT = Path("/secrets")
# Nobody is there to renew them, and their keys never leave this machine.
LIFETIME = timedelta(days=3650)


def ensure(file: Path, value: str, mode: int) -> str:
    if not file.exists():
        temporary = file.with_suffix(".draft")
        with temporary.open("w") as stream:
            stream.write(f"{value}\n")
            stream.flush()
            os.fchmod(stream.fileno(), mode)
            os.fsync(stream.fileno())
        temporary.rename(file)
        folder = os.open(file.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
        print(f"made {file}")
    return file.read_text().strip()


bind, is_plain = os.environ["BIND"].strip("[]"), not os.environ["HTTPS_CERT"]
if is_plain and not ipaddress.ip_address(bind).is_loopback and os.environ["ALLOW_PLAIN_HTTP"] != "true":
    sys.exit(
        f"MILLPOND_BIND={bind} would publish the routers beyond loopback without TLS; "
        "set MILLPOND_HTTPS_CERT, or MILLPOND_ALLOW_PLAIN_HTTP=true behind a TLS proxy"
    )

os.umask(0o077)
ensure(ROOT / "cluster/secret", secrets.token_hex(32), 0o600)
ensure(ROOT / "admin/token", f"mp_{secrets.token_hex(24)}", 0o600)
# PostgreSQL reads through the group, but clients refuse a pgpass that a group can read. Hence two files.
password = ensure(ROOT / "database/password", secrets.token_hex(32), 0o640)
ensure(ROOT / "database/pgpass", f"*:*:millpond:millpond:{password}", 0o600)

authority = CertificateAuthority(ROOT / "authority")
if not any(authority.folder.glob("*.pem")):
    # A first start may have been cut off between the key and its certificate.
    authority.key.unlink(missing_ok=True)
    authority.create(LIFETIME)
    print(f"made {authority.certificate}")
# Each daemon has a volume of its own, so that none can read another's key or the CA's.
for volume in sorted((ROOT / "issued").iterdir()):
    if not authority.file(volume.name).exists():
        hosts = [volume.name, *(["localhost", "127.0.0.1"] if volume.name.startswith("router") else [])]
        print(f"made {authority.issue(volume.name, hosts, LIFETIME)}")
    write_private(volume / "ca.pem", authority.certificate.read_bytes())
    write_private(volume / "daemon.pem", authority.file(volume.name).read_bytes())

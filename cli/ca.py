"""A cluster's certificate authority: a folder with its key, and one file for each daemon."""

import ipaddress
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from millpond.cli.local.private_files import rewrite_private, write_private
from millpond.cluster.errors import Conflict, InvalidRequest, MillpondError, NotFound
from millpond.cluster.security import pem

_AUTHORITY, _AUTHORITY_NAME = "ca", "Millpond cluster CA"
_BACKDATED = timedelta(hours=1)
"""For a machine whose clock is behind."""


class CertificateAuthority:
    """The folder has ca.pem, ca.key and a NAME.pem for each daemon. Each file is written atomically."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.certificate = folder / f"{_AUTHORITY}.pem"
        self.key = folder / f"{_AUTHORITY}.key"

    def create(self, lifetime: timedelta) -> None:
        if self.certificate.exists() or self.key.exists():
            self._require_exists()
            raise Conflict(f"{self.folder} has a CA already; add to it with `millpond cert issue`")
        key, serial = ec.generate_private_key(ec.SECP256R1()), x509.random_serial_number()
        # While one CA replaces another, both are trusted, and are told apart by name.
        name = _name(f"{_AUTHORITY_NAME} {serial % 16**8:08x}")
        builder = _builder(name, name, key, datetime.now(UTC) + lifetime, is_authority=True)
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_private(self.key, _key_text(key))
        write_private(self.certificate, _signed(builder, key))
        self.certificate.chmod(0o644)

    def file(self, name: str) -> Path:
        """A daemon's file. It has both the key and the certificate, so that one rename replaces both."""
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}", name) or name.lower() == _AUTHORITY:
            raise InvalidRequest(f"'{name}' must be up to 63 letters, digits, '.', '_' or '-', and not 'ca'")
        return self.folder / f"{name}.pem"

    def names(self) -> list[str]:
        """The daemons that have a certificate here. Other files in the folder are ignored."""
        self._require_exists()
        return sorted(path.stem for path in self.folder.glob("*.pem") if _is_daemon_certificate(path))

    def issue(self, name: str, hosts: Sequence[str], lifetime: timedelta) -> Path:
        """Write a daemon's file, with a new key. No certificate outlives its CA."""
        file, alternatives = self.file(name), [_alternative_name(host) for host in dict.fromkeys(hosts)]
        authority, signer = self._load()
        if authority.not_valid_after_utc < datetime.now(UTC):
            raise MillpondError(f"{self.certificate} has expired; make a new CA with `millpond cert init`")
        key = ec.generate_private_key(ec.SECP256R1())
        until = min(datetime.now(UTC) + lifetime, authority.not_valid_after_utc)
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = (
            _builder(_name(name), authority.subject, key, until, is_authority=False)
            .add_extension(x509.SubjectAlternativeName(alternatives), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
        )
        rewrite_private(file, _signed(builder, signer) + _key_text(key))
        return file

    def renew(self, name: str, lifetime: timedelta) -> Path:
        if name not in self.names():
            raise NotFound(f"{self.folder} has no certificate {name}; make it with `millpond cert issue`")
        return self.issue(name, hosts_of(read_chain(self.file(name))[0]), lifetime)

    def _require_exists(self) -> None:
        if not self.certificate.exists():
            if self.key.exists():
                raise Conflict(
                    f"{self.folder} has a CA's key but not its {self.certificate.name}; put that back"
                )
            raise NotFound(f"{self.folder} has no CA; give its --dir, or make one with `millpond cert init`")

    def _load(self) -> tuple[x509.Certificate, ec.EllipticCurvePrivateKey]:
        self._require_exists()
        try:
            key = serialization.load_pem_private_key(pem.read_key(self.key).encode(), None)
        except ValueError:
            raise MillpondError(f"{self.key} is damaged; restore it") from None
        if isinstance(key, ec.EllipticCurvePrivateKey):
            for certificate in read_chain(self.certificate):
                if certificate.public_key() == key.public_key():
                    return certificate, key
        raise MillpondError(
            f"{self.key} is not the key that `millpond cert init` made for {self.certificate}"
        )


def _is_daemon_certificate(path: Path) -> bool:
    """Any cluster's CA counts as its issuer, since a new CA renews what an old one issued."""
    try:
        certificate = read_chain(path)[0]
    except MillpondError:
        return False
    return _AUTHORITY_NAME in certificate.issuer.rfc4514_string() and bool(hosts_of(certificate))


def read_chain(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem.read_certificates(path).encode())
    except ValueError:
        raise MillpondError(f"the certificate {path} is damaged; copy it again") from None


def hosts_of(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [str(name.value) for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        if not re.fullmatch(r"(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*", host, re.ASCII):
            raise InvalidRequest(
                f"'{host}' is not a host name or an IP address; leave out any port"
            ) from None
        return x509.DNSName(host.lower())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    until: datetime,
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - _BACKDATED)
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _signed(builder: x509.CertificateBuilder, signer: ec.EllipticCurvePrivateKey) -> bytes:
    return builder.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def _key_text(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )

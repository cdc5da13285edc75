"""Two authorities for a test cluster: its own, and one that stands for a public CA."""

import atexit
import functools
import shutil
import ssl
import tempfile
from datetime import timedelta
from pathlib import Path

from millpond.cli.ca import CertificateAuthority
from millpond.cli.local.ports import HOST

YEAR = timedelta(days=365)


@functools.cache
def lone_authority():
    """The certificate of one that has signed nothing."""
    folder = Path(tempfile.mkdtemp(prefix="millpond-authority-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    authority = CertificateAuthority(folder)
    authority.create(YEAR)
    return authority.certificate


class Certificates:
    def __init__(self, folder):
        self.inside, self.public = (
            CertificateAuthority(folder / "inside"),
            CertificateAuthority(folder / "public"),
        )
        self.inside.create(YEAR)
        self.public.create(YEAR)
        self.inside.issue("visitor", [HOST], YEAR)

    def caller(self, certificate=None):
        """It trusts the cluster's CA, and by default shows a certificate from it."""
        context = ssl.create_default_context(cafile=self.inside.certificate)
        context.load_cert_chain(certificate or self.inside.file("visitor"))
        return context

    def settings(self, daemon):
        issued = self.inside.issue(daemon.name, [HOST], YEAR)
        return {"cluster_ca_file": self.inside.certificate, "cluster_cert_file": issued}

    def secure_node(self, node):
        node.configure(**self.settings(node))
        node.url, node.caller = f"https://{HOST}:{node.port}", self.caller()

    def secure_router(self, router, cluster_port):
        shown = self.public.issue(router.name, [HOST], YEAR)
        router.configure(
            **self.settings(router), cluster_listen=f"{HOST}:{cluster_port}", tls_cert_file=shown
        )
        router.url, router.cluster_url = f"https://{HOST}:{router.port}", f"https://{HOST}:{cluster_port}"
        router.ca_file = self.public.certificate

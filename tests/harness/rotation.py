"""Rotates a running cluster's secret, as the manual says to."""

from millpond.cluster.security.secret import SecretFile
from tests.harness.waiting import wait_for

_TAKEN_UP = "took up the new cluster secret"


def rotate_secret(cluster, is_resealed):
    file = cluster.directory.cluster_secret
    old, new = SecretFile.read(file).current, "n" * 48

    def turn_to(secrets):
        seen = {daemon: daemon.log_text().count(_TAKEN_UP) for daemon in cluster.daemons}
        file.with_name("draft").write_text(secrets.text)
        file.with_name("draft").replace(file)
        wait_for(lambda: all(each.log_text().count(_TAKEN_UP) > n for each, n in seen.items()), "a reload")

    turn_to(SecretFile(old, next=new))
    turn_to(SecretFile(new, previous=old))
    wait_for(is_resealed, "what is sealed to be sealed again")
    turn_to(SecretFile(new))

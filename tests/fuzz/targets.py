"""Every target by name, for atheris and for the seeded tests alike."""

from tests.fuzz import git_protocol, manifests, node_messages, origins, packs, raft_files

TARGETS = {
    name: target
    for module in (git_protocol, packs, raft_files, node_messages, manifests, origins)
    for name, target in module.TARGETS.items()
}

"""Every target by name, for atheris and for the seeded tests alike."""

from tests.fuzz import (
    access,
    forge,
    git_protocol,
    lfs,
    manifests,
    node_messages,
    origins,
    packs,
    raft_files,
    small_packs,
    ssh,
)

TARGETS = {
    name: target
    for module in (
        git_protocol,
        packs,
        small_packs,
        raft_files,
        node_messages,
        manifests,
        origins,
        lfs,
        access,
        ssh,
        forge,
    )
    for name, target in module.TARGETS.items()
}

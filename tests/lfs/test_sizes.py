"""The setting that requires LFS objects, and the figures that show how much of them is stored."""


def test_requiring_lfs_objects_is_off_until_it_is_set(cluster):
    repo = cluster.create()
    assert not repo.info()["require_lfs_objects"]
    assert cluster.client.update_repository(repo.id, require_lfs_objects=True).require_lfs_objects
    assert repo.update(quota=10**9)["require_lfs_objects"]
    assert not repo.update(require_lfs_objects=False)["require_lfs_objects"]

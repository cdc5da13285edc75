"""The Docker images that tests run, built from the checkout as it is now."""

import functools
import os

import pytest

from deploy.images import Images, build, obstacle


def unavailable(reason):
    """Skip the test, unless this run was told that Docker tests must not be skipped."""
    if os.environ.get("MILLPOND_REQUIRE_DOCKER") == "1":
        pytest.fail(f"MILLPOND_REQUIRE_DOCKER is set, but {reason}", pytrace=False)
    pytest.skip(f"needs Docker: {reason}", allow_module_level=True)


def require_docker():
    if reason := obstacle():
        unavailable(reason)


@functools.cache
def ensure_images() -> Images:
    """The first call on a machine takes minutes, so give its test a timeout to match."""
    require_docker()
    return build()

import itertools

import pytest

from millpond.client.client import Client

_teams = itertools.count(1)


class Holder:
    """Someone with a token."""

    def __init__(self, cluster, access, *patterns, **options):
        made = cluster.client.create_token(patterns, access, **options)
        self.id, self.token, self._cluster = made.id, made.token, cluster
        self.client = Client(cluster.url, made.token)

    def url(self, path):
        return self.client.git_url(path).replace("://", f"://anyone:{self.token}@", 1)

    def request(self, method, route, body=None):
        return self._cluster.request(method, route, body, token=self.token)

    def status(self, method, route, body=None):
        return self.request(method, route, body)[0]


@pytest.fixture
def holder():
    return Holder


@pytest.fixture
def team():
    """The first segment of paths that no other test has."""
    return f"team-{next(_teams)}"

import pytest

from millpond.cluster.api import paths
from millpond.cluster.errors import InvalidRequest


@pytest.mark.parametrize(
    "path",
    [
        "app",
        "Acme/Team/App",
        "c++/libstdc++",
        "@scope/.github",
        "~me/a_b-c.d",
        "2024/01",
        "apis/app",
        "acme/api",
        "metrics/collector",
        "my-info/refs",
        "a.git/b",
        "x" * 255,
    ],
)
def test_a_path_is_kept_as_given_less_its_git_suffix(path):
    assert paths.parse(path) == paths.parse(f"{path}.git") == paths.parse(f"{path}.GIT") == path


@pytest.mark.parametrize(
    ("path", "reason"),
    [
        ("", "empty"),
        (".git", "empty"),
        ("x" * 256, "limit is 255"),
        ("a b", "it has ' '"),
        ("a\0", r"it has '\x00'"),
        ("a\n", r"it has '\n'"),
        ("café", "it has 'é'"),
        ("\N{KELVIN SIGN}", "use ASCII"),
        ("/a", "start or end with '/'"),
        ("a/", "start or end with '/'"),
        ("a//b", "two in a row"),
        ("a/../b", "'.' or '..'"),
        ("./a", "'.' or '..'"),
        ("123", "all digits"),
        ("123.git", "all digits"),
        ("a.git.git", "twice"),
        ("api", "route /api"),
        ("API/v1/x", "route /api"),
        ("healthz", "route /healthz"),
        ("readyz.git", "route /readyz"),
        ("metrics", "route /metrics"),
        ("a/info/refs", "ends with 'info/refs'"),
        ("a/git-upload-pack", "ends with 'git-upload-pack'"),
        ("git-receive-pack", "ends with 'git-receive-pack'"),
    ],
)
def test_a_bad_path_is_refused_with_the_reason(path, reason):
    with pytest.raises(InvalidRequest) as refusal:
        paths.parse(path, 255)
    assert reason in str(refusal.value)
    assert str(refusal.value).isprintable()

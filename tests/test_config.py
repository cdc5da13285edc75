"""A config file means the same however it was saved, and a mistake in it names itself."""

import codecs

import msgspec
import pytest

from millpond.cluster.config import load, read_secret
from millpond.cluster.errors import StartupError
from millpond.node.config import NodeConfig
from millpond.router.config import RouterConfig

NODE = """\
name = "node-1"
data_dir = "données"
listen = "127.0.0.1:8401"
routers = ["http://127.0.0.1:8400"]
cluster_secret_file = "/etc/millpond/secret"
"""
ROUTER = """\
database_url = "postgresql://millpond:hunter2@127.0.0.1/millpond"
cluster_secret_file = "secret"
admin_token_file = "token"
"""
SAVED_AS = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "powershell": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, kind=NodeConfig):
        (tmp_path / "daemon.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(tmp_path / "daemon.toml", kind)

    return read


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_configs_and_secrets_read_the_same_from_any_editor(read, tmp_path, save):
    config = read(save(NODE))
    assert (config.name, config.data_dir) == ("node-1", tmp_path / "données")
    assert (config.url, config.routers) == ("http://127.0.0.1:8401", ("http://127.0.0.1:8400",))
    (tmp_path / "secret").write_bytes(save("0123456789abcdef\n"))
    assert read_secret(tmp_path / "secret", "cluster secret") == "0123456789abcdef"


def test_paths_start_from_the_file_or_from_home(read, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/tess")
    config = read(ROUTER + 'spool_dir = "~/spool"', RouterConfig)
    assert config.admin_token_file == tmp_path / "token"
    assert str(config.spool_dir) == "/home/tess/spool"


@pytest.mark.parametrize(
    ("key", "written", "meant"),
    [
        ("checkpoint_interval", "90", 90),
        ("checkpoint_interval", "0.5", 0.5),
        ("checkpoint_interval", '"250ms"', 0.25),
        ("checkpoint_interval", '"1.5 m"', 90),
        ("checkpoint_interval", '"14d"', 14 * 86400),
        ("checkpoint_bytes", "4096", 4096),
        ("checkpoint_bytes", '"8GiB"', 8 * 2**30),
        ("checkpoint_bytes", '"100 mb"', 100_000_000),
        ("checkpoint_bytes", '"1.5KiB"', 1536),
        ("checkpoint_entries", '"200"', 200),
    ],
)
def test_quantities_are_written_as_people_write_them(read, key, written, meant):
    assert getattr(read(f"{NODE}{key} = {written}"), key) == meant


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (NODE + 'zoen = "a"', "'zoen' is not a setting; the nearest is 'zone'"),
        (NODE.replace("data_dir", "data-dir"), "'data-dir' is not a setting; the nearest is 'data_dir'"),
        (NODE.replace('name = "node-1"', ""), "missing setting `name`"),
        (NODE + 'checkpoint_bytes = "8G"', "'8G' is not a size such as .*checkpoint_bytes"),
        (NODE + 'checkpoint_bytes = "1,5MB"', "'1,5MB' is not a size"),
        (NODE + "checkpoint_interval = -1", "'-1' is not a duration .*checkpoint_interval"),
        (NODE + "checkpoint_entries = 0", ">= 1.*checkpoint_entries"),
        (NODE.replace(":8401", ""), "is not an address such as"),
        (NODE.replace(":8401", ":70000"), "is not an address such as"),
        (NODE.replace('listen = "', 'listen = "http://'), "is not an address such as"),
        (NODE.replace("données", ""), "'' is not a path.*data_dir"),
        (NODE.replace("données", "~no-such-user/data"), "home folder .* is unknown"),
        (NODE + "zone = \u201ca\u201d", "line 6.*left double quotation mark"),
        (NODE + 'zone =\u00a0"a"', "line 6.*no-break space"),
        (NODE + 'zone = "a', "Unterminated string"),
        (NODE.encode("cp1252"), "line 2 .* is not UTF-8"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_mistake_is_named_in_one_line_with_its_file(read, content, complaint):
    with pytest.raises(StartupError, match=complaint) as failure:
        read(content)
    assert "daemon.toml" in str(failure.value)
    assert "\n" not in str(failure.value)


def test_a_syntax_error_does_not_quote_the_database_password(read):
    with pytest.raises(StartupError, match="line 1") as failure:
        read(ROUTER.replace('/millpond"', "/millpond"), RouterConfig)
    assert "hunter2" not in str(failure.value)


def test_a_missing_file_and_a_short_secret_are_refused(tmp_path):
    with pytest.raises(StartupError, match=r"cannot read the config file .*: No such file"):
        load(tmp_path / "absent.toml", NodeConfig)
    (tmp_path / "secret").write_text("short\n")
    with pytest.raises(StartupError, match="at least 16 characters"):
        read_secret(tmp_path / "secret", "cluster secret")


@pytest.mark.parametrize("kind", [NodeConfig, RouterConfig])
def test_every_setting_is_documented(kind, pytestconfig):
    page = (pytestconfig.rootpath / "docs/configuration.md").read_text()
    assert [field.name for field in msgspec.structs.fields(kind) if f"`{field.name}`" not in page] == []

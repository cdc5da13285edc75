"""A config file means the same however it was saved, and a mistake in it names itself."""

import codecs
import re

import msgspec
import pytest

from millpond.cluster.config.settings import load, read_secret, read_table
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


@pytest.mark.parametrize("kind", [NodeConfig, RouterConfig])
def test_every_setting_can_come_from_the_environment(kind, pytestconfig, tmp_path, monkeypatch):
    example = (pytestconfig.rootpath / f"deploy/examples/{kind.role}.toml").read_text()
    file = tmp_path / "all.toml"
    file.write_text(re.sub(r"^# (\w+ = )", r"\1", example, flags=re.MULTILINE))
    environment = {
        f"MILLPOND_{kind.role}_{key}".upper(): ", ".join(value) if isinstance(value, list) else str(value)
        for key, value in read_table(file).items()
    }
    assert len(environment) == len(kind.__struct_fields__)
    monkeypatch.chdir(tmp_path)
    loaded = [load(None, kind, environment), load(file, kind, {})]
    from_variables, from_file = ([str(value) for value in msgspec.structs.astuple(each)] for each in loaded)
    assert from_variables == from_file


def test_a_variable_comes_before_the_file_unless_it_is_empty(read, monkeypatch):
    monkeypatch.setenv("MILLPOND_NODE_NAME", "7")
    monkeypatch.setenv("MILLPOND_NODE_ZONE", "")
    config = read(NODE + 'zone = "a"')
    assert (config.name, config.zone) == ("7", "a")


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("MILLPOND_NODE_SCRUB_RATE", "8G", "'8G' is not a size"),
        ("MILLPOND_NODE_QUEUE_LENGTH", "many", "Expected `int`"),
        ("MILLPOND_NODE_IDLE_TIMEOUT", "1ms", "at least 1s"),
        ("MILLPOND_NODE_NAME", "a b", "must be up to 63"),
        ("MILLPOND_NODE_ROUTERS", "router-1", "is not a URL"),
        ("MILLPOND_NODE_LISEN", "x", "the nearest is MILLPOND_NODE_LISTEN"),
        ("MILLPOND_NDOE_ZONE", "x", "the nearest is MILLPOND_NODE_ZONE"),
        ("MILLPOND_DATA_DIR", "x", "the nearest is MILLPOND_NODE_DATA_DIR"),
    ],
)
def test_a_mistake_in_a_variable_names_it(read, monkeypatch, name, value, complaint):
    monkeypatch.setenv(name, value)
    with pytest.raises(StartupError, match=f"{name}.*{complaint}"):
        read(NODE)


def test_variables_that_mean_something_else_are_left_alone(read, monkeypatch):
    others = (
        "URL TOKEN DIR FAILPOINTS CA_FILE BIND PORT_1 IMAGE HTTPS_CERT TEST_GIT MODEL_EXAMPLES RAFT_SEEDS"
    )
    for name in [*others.split(), "ROUTER_SERVICE_HOST", "ROUTER_PORT", "NODE_1_PORT_8401_TCP_ADDR"]:
        monkeypatch.setenv(f"MILLPOND_{name}", "tcp://10.0.0.1:8400")
    monkeypatch.setenv("MILLPOND_ROUTER_LISTEN", "127.0.0.1:9000")
    assert (read(NODE).listen.port, read(ROUTER, RouterConfig).listen.port) == (8401, 9000)


INSIDE = 'cluster_ca_file = "ca.pem"\ncluster_cert_file = "own.pem"\n'


@pytest.mark.parametrize(
    ("kind", "content", "with_tls"),
    [
        (NodeConfig, NODE.replace("127.0.0.1:8401", "10.0.0.1:8401").replace("http:", "https:"), INSIDE),
        (RouterConfig, ROUTER + 'listen = "0.0.0.0:8400"\n', 'tls_cert_file = "own.pem"'),
        (RouterConfig, ROUTER + 'listen = "[::]:8400"\n', 'tls_cert_file = "own.pem"'),
        (RouterConfig, ROUTER + 'cluster_listen = "router-1:8402"\n', INSIDE),
    ],
    ids=["node", "router", "ipv6", "for nodes"],
)
def test_listening_beyond_loopback_takes_tls_or_a_decision(read, kind, content, with_tls):
    with pytest.raises(StartupError, match=r"beyond loopback.*cert_file.*allow_plain_http = true"):
        read(content, kind)
    read(content + with_tls, kind)
    read(content + "allow_plain_http = true", kind)


@pytest.mark.parametrize(
    ("kind", "content", "complaint"),
    [
        (NodeConfig, NODE + INSIDE, "routers has http://.* must be https://"),
        (NodeConfig, NODE + 'cluster_cert_file = "own.pem"', "needs cluster_ca_file"),
        (NodeConfig, NODE + 'cluster_ca_file = "ca.pem"', "need cluster_cert_file"),
        (RouterConfig, ROUTER + INSIDE, "needs cluster_listen"),
        (RouterConfig, ROUTER + 'tls_key_file = "own.key"', "needs tls_cert_file"),
    ],
    ids=range(5),
)
def test_tls_that_is_half_set_up_is_refused(read, kind, content, complaint):
    with pytest.raises(StartupError, match=complaint):
        read(content, kind)

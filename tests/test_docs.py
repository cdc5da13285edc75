"""The manual's links lead somewhere, and what it says of the source's layout is true."""

import re
import tomllib
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parent.parent


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_has_its_page_and_heading_and_the_readme_links_to_every_page():
    pages, broken, in_readme = sorted(ROOT.glob("docs/*.md")), [], set()
    for page in (*ROOT.glob("*.md"), *pages):
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
            if page.name == "README.md":
                in_readme.add(target)
    assert not broken
    assert pages and in_readme >= set(pages)


def test_every_alert_links_to_its_own_runbook():
    groups = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yaml").read_text())["groups"]
    links = {rule["alert"]: rule["annotations"]["runbook_url"] for group in groups for rule in group["rules"]}
    assert links == {alert: f"docs/alerts.md#{alert.lower()}" for alert in links}
    runbooks = {anchor for anchor in anchors(ROOT / "docs/alerts.md") if anchor.startswith("millpond")}
    assert runbooks == {alert.lower() for alert in links}


def test_every_file_and_folder_that_the_manual_names_exists():
    folders = "|".join(link.name for link in (ROOT / "src/millpond").iterdir() if link.is_symlink())
    path = re.compile(rf"`((?:{folders}|src|tests|benchmarks)/(?:[\w/]*/)?(?:\w+\.py)?)`")
    named = {
        name for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")) for name in path.findall(prose(page))
    }
    assert "node/writes/policy.py" in named
    assert {name for name in named if not (ROOT / name).exists()} == set()


@pytest.mark.parametrize("package", ["cluster", "node", "router"])
def test_the_code_map_lists_the_folders_in_the_order_of_their_layers(package):
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    (layers,) = (each["layers"] for each in contracts if each.get("containers") == [f"millpond.{package}"])
    folders = [{name for name in layer.split(" | ") if (ROOT / package / name).is_dir()} for layer in layers]
    first_cells = re.findall(r"^\| (.*?) \|", prose(ROOT / "docs/code-map.md"), re.MULTILINE)
    rows = [set(re.findall(rf"`{package}/(\w+)/`", cell)) for cell in first_cells]
    assert list(filter(None, rows)) == list(filter(None, folders))

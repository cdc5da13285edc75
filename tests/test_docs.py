"""The manual's links lead somewhere."""

import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parent.parent


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_has_its_page_and_heading_and_the_readme_links_to_every_page():
    pages, broken, in_readme = sorted(ROOT.glob("docs/*.md")), [], set()
    for page in (ROOT / "README.md", *pages):
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
            if page.parent == ROOT:
                in_readme.add(target)
    assert not broken
    assert pages and in_readme >= set(pages)


def test_every_alert_links_to_its_own_runbook():
    groups = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yaml").read_text())["groups"]
    links = {rule["alert"]: rule["annotations"]["runbook_url"] for group in groups for rule in group["rules"]}
    assert links == {alert: f"docs/alerts.md#{alert.lower()}" for alert in links}
    runbooks = {anchor for anchor in anchors(ROOT / "docs/alerts.md") if anchor.startswith("millpond")}
    assert runbooks == {alert.lower() for alert in links}

"""Every link, anchor and path in the README and the manual leads somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose_of(page):
    """Return the page's text without its fenced blocks."""
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors_of(page):
    """Return the anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def links_of(page):
    """Return the file and the anchor, which may be empty, of each relative link."""
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    targets = re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose)
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in targets]


@each_page
def test_relative_links_and_anchors_resolve(page):
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links_of(page)
        if not target.exists() or (anchor and anchor not in anchors_of(target))
    ]
    assert not broken


@each_page
def test_the_source_paths_that_a_page_names_exist(page):
    pattern = r"(?<![\w/.-])(?:streamdeen|tests|scripts|services|deploy)/[\w/.-]*"
    paths = {each.rstrip(".") for each in re.findall(pattern, page.read_text())}
    assert not [path for path in sorted(paths) if not (ROOT / path).exists()]


def test_the_readme_links_to_every_page():
    linked = {target for target, _ in links_of(ROOT / "README.md")}
    assert not [page for page in PAGES[1:] if page.resolve() not in linked]


def test_the_architecture_names_functions_and_classes_that_their_files_define():
    page = (ROOT / "docs/architecture.md").read_text()
    rows = re.findall(r"\| `(streamdeen/\S+\.py)` \| (.+) \|$", page, re.MULTILINE)
    named = [(path, name) for path, names in rows for name in re.findall(r"\w+", names)]
    assert named
    assert not [
        (path, name)
        for path, name in named
        if not re.search(rf"\b(def|class) {name}\b", (ROOT / path).read_text())
    ]


def test_the_example_of_a_new_feature_fits_the_one_file_that_it_changes():
    [diff] = re.findall(
        r"```diff\n(.*?)```", (ROOT / "docs/contributing.md").read_text(), re.DOTALL
    )
    [path] = re.findall(r"^--- a/(.*)", diff, re.MULTILINE)
    context = [line[1:] for line in diff.splitlines() if line.startswith(" ")]
    assert context
    assert set(context) <= set((ROOT / path).read_text().splitlines())

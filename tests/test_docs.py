import re
from pathlib import Path

import pytest

from docs.public_names import public_names

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("gradients.md", "extending.md", "raw-scans.md", "strain.md", "choosing.md")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    if page.name == "reference.md":  # the site's build adds these
        headings += [name for name, _ in public_names()]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


# test_tutorial.py runs the tutorials, and checks what they find.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[pytest.mark.slow] * (p.name in SLOW))
        for p in PAGES
        if examples(p) and not p.name.startswith("tutorial")
    ],
    ids=lambda p: p.name,
)
def test_the_examples_run_without_error_or_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\(docs/([\w-]+\.md)\)", PAGES[0].read_text(encoding="utf-8")))
    assert {page.name for page in PAGES[1:]} - listed == {"index.md"}


@pytest.mark.parametrize("page", ["theory.md", "architecture.md"])
def test_the_pages_on_the_code_name_files_that_exist(page):
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs" / page).read_text(encoding="utf-8"))
    present = [
        path.as_posix() + "/" * path.is_dir()
        for path in [ROOT / "motusjax", ROOT / "tests", ROOT / "tests" / "saved", *(ROOT / "motusjax").rglob("*")]
    ]
    assert named and not [name for name in named if not any(path.endswith(f"/{name}") for path in present)]

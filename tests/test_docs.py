"""Every Python example in the manual runs, and every link and picture in it exists."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def case(page):
    """These pages compile programs that no quick test needs."""
    marks = dict.fromkeys(["README.md", "goals.md", "learning.md"], pytest.mark.costly)
    marks["own-methods.md"] = pytest.mark.slow
    marks["networks.md"] = pytest.mark.slow
    return pytest.param(page, id=page.name, marks=marks.get(page.name, ()))


def run_examples(page):
    """The names that the page's examples define."""
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    return names


# tests/interop runs the page that needs PyTorch.
@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples(page) and page.name != "torch.md"])
def test_examples_run(page, tmp_path, monkeypatch, lenient_adam):
    monkeypatch.chdir(tmp_path)
    assert len(run_examples(page)) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []

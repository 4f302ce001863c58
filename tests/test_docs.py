"""The examples in the docstrings, the README and the manual run as they stand."""

import doctest
import re
from pathlib import Path

import pytest

import sparkmm
from examples import demo

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


@pytest.mark.parametrize("name", [name for name in sparkmm.__all__ if name.islower() and name not in ("read", "plots")])
@pytest.mark.usefixtures("spark")
def test_docstring_examples(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(sparkmm, name), globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("spark")
def test_manual_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(code, names)
    assert names.keys() - {"__builtins__"}


def test_links_between_pages_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.usefixtures("spark")
def test_the_demo(capsys):
    demo.main(rows=3000)
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.endswith("%")]
    assert len(lines) == 4
    assert all(float(true[:-1]) <= float(bound[:-1]) <= 1 for *_, true, bound in lines)

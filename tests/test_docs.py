"""The code in the README, the manual and the example runs, and prints what the pages say."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nonsep as ns
from nonsep import thresholds
from tests.helpers import ignore_cautions
from tests.tex import compiled, needs_tex

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


def run(page, capsys):
    """Run a page's code, and compare what a block prints with a text block straight after it."""
    names = {"__name__": "__main__"}
    for code, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text("utf-8"), re.S):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    plt.close("all")
    return names


@ignore_cautions
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(page, capsys)["ns"] is ns


@needs_tex
@ignore_cautions
def test_the_papers_layouts_compile(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run(ROOT / "docs" / "tables.md", capsys)
    tables = [path.read_text("utf-8") for path in sorted(tmp_path.glob("*.tex"))]
    assert len(tables) == 6
    assert "Sorting gain" in compiled(tmp_path, *tables)


@ignore_cautions
def test_the_card_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "examples" / "card.py"))
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("Control Function Results", "Analysis of deviance", "SATE"))
    assert (tmp_path / "card.tex").read_text("utf-8").count(r"\begin{table}") == 3


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in ns.__all__:
        assert getattr(ns, name).__doc__
        assert f"::: nonsep.{name}\n" in reference


def test_the_manual_lists_every_threshold_with_its_value():
    listed = re.findall(r"^\| `(\w+)` \| ([\d,.]+) \|", (ROOT / "docs" / "thresholds.md").read_text("utf-8"), re.M)
    constants = {name: value for name, value in vars(thresholds).items() if name.isupper()}
    assert {name: float(value.replace(",", "")) for name, value in listed} == constants

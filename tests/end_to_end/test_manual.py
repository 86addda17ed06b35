"""The manual's snippets and the examples run."""

import importlib.util
import re
import runpy
import shlex

import pytest

import gpusdp
from gpusdp._cli import main
from tests.conftest import ROOT
from tests.problems import machacek

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    gpusdp.write("problem.dat-s", machacek())


def snippets(page, language):
    """Returns a page's snippets, except those that say that they need a GPU or a cluster."""
    found = re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    return [text for text in found if not text.startswith("# Needs")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page):
    names = {}
    for snippet in snippets(page, "python"):
        frameworks = re.findall(r"^import (torch|jax)", snippet, re.MULTILINE)
        if all(map(importlib.util.find_spec, frameworks)):
            exec(snippet, names)
    for line in "".join(snippets(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("gpusdp ") and "--check" not in line.split():
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_meets_its_known_answer(example, capsys):
    if "import torch" in example.read_text():
        pytest.importorskip("torch")
    runpy.run_path(str(example))  # each asserts its own answer
    assert "optimal" in capsys.readouterr().out


def test_the_manual_names_everything_public():
    manual = "".join(page.read_text() for page in PAGES if page.name != "api.md")
    assert [
        name for name in [*gpusdp.__all__, *gpusdp.generators.__all__] if name not in manual
    ] == []

"""Every public name has a full docstring whose examples run, and docs/api.md is up to date."""

import doctest
import importlib
import re
import runpy
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gpusdp
from gpusdp._options.checked import PUBLIC
from tests.conftest import ROOT

pytest.importorskip("griffe", reason="the API reference needs griffelib, from the test extra")
make_api = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "make_api.py")))

CHAPTERS = make_api.chapters()
ITEMS = {name: item for _, items in CHAPTERS.values() for name, item in items.items()}
MODULES = {title: module for title, (module, _) in CHAPTERS.items() if module}
OPTIONAL = {"plot": "matplotlib", "cvxpy": "cvxpy", "torch": "torch", "jax": "jax"}


def documented(item, *kinds):
    """Returns the names that these sections of a docstring list."""
    return {
        name.strip("\\* ")
        for section in make_api.sections(item)
        if section.kind.value in kinds
        for entry in section.value
        for name in entry.name.split(",")
    }


def require(text):
    """Skips the test unless every optional package that the text uses is installed."""
    for module, package in OPTIONAL.items():
        if re.search(rf"gpusdp\.{module}\b|(import|from) {package}\b", text):
            pytest.importorskip(package, reason=f"this needs {package}, which is not installed")


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("name", MODULES)
def test_the_reference_lists_all_that_a_module_exports(name):
    require(name)
    exported = {f"{name}.{each}" for each in importlib.import_module(name).__all__}
    assert exported - MODULES.keys() == CHAPTERS[name][1].keys()


@pytest.mark.parametrize("name", ITEMS)
def test_a_public_name_has_a_full_docstring(name):
    item = ITEMS[name]
    assert item.docstring, f"{name} has no docstring"
    kinds = [section.kind.value for section in make_api.sections(item)]
    assert "examples" in kinds and ">>>" in item.docstring.value, f"{name} has no Examples section"
    taken = {each.name for each in make_api.parameters(item)}
    if name == "gpusdp.solve":  # it documents each of its **options, and the others refer to it
        taken = taken - {"options"} | set(PUBLIC)
    if item.name not in make_api.NOT_CONSTRUCTED or "dataclass" in item.labels:
        missing = taken - documented(item, "parameters", "attributes")
        assert not missing, f"{name} does not document {sorted(missing)}"
    if not any(each.kind.name == "var_keyword" for each in make_api.parameters(item)):
        unknown = documented(item, "parameters") - taken
        assert not unknown, f"{name} documents {sorted(unknown)}, which it does not take"
    for member in make_api.members(item):
        assert member.docstring, f"{name}.{member.name} has no docstring"


@pytest.mark.parametrize("name", [*ITEMS, *MODULES])
def test_the_examples_run(name, scratch_folder):
    item = (ITEMS | MODULES)[name]
    texts = [each.docstring.value for each in [item, *make_api.members(item)] if each.docstring]
    require("\n".join([name, *re.findall(r">>> .*", "\n".join(texts))]))
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for text in texts:
        names = {"np": np, "gpusdp": gpusdp}
        test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)


def test_the_page_is_up_to_date():
    is_current = make_api.PAGE.read_text(encoding="utf-8") == make_api.page()
    assert is_current, "docs/api.md is stale; renew it with: python docs/make_api.py"

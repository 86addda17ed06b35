"""The package's imports point one way, and its folders stay small enough to take in."""

import ast
from collections import Counter
from importlib.util import resolve_name

import pytest

from .conftest import ROOT

# From the top down. A module may import from its own entry and from the layers below.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"cvxpy", "jax", "torch", "plot", "typing", "_pickles"},
    {"_diagnostics"},
    {"_formats", "_gradient", "generators"},
    {"_run"},
    {"_attempts"},
    {"_plan"},
    {"_options"},
    {"_certify", "_reductions", "_methods"},
    {"_model"},
    {"_cones", "_faces"},
    {"_problem"},
    {"_backend"},
]
# Within and across the layers: a module under the first name imports none under the others.
FORBIDDEN = {
    "_certify": ["_faces.search"],
    "_faces.proof": ["_faces.search"],
    "_methods.primal_dual": ["_methods.sdp_cut"],
    "_backend.numpy": ["_backend.cupy"],
    "_backend.cupy": ["_backend.numpy"],
    "_backend.portable": ["_backend.numpy", "_backend.cupy", "_backend.compiler"],
    "_backend.compiler": ["_backend.numpy", "_backend.cupy"],
    # The drivers are written once, so they know the interface and no implementation of it.
    **dict.fromkeys(
        ["_methods", "_model", "_cones", "_attempts"],
        ("_backend.numpy", "_backend.cupy", "_backend.portable", "_backend.compiler"),
    ),
}


@pytest.fixture(scope="module")
def imports():
    """Pairs of a module and a name that it imports, both without the leading "gpusdp."."""
    pairs = []
    for path in (ROOT / "gpusdp").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())) if parts[1:] != ("__init__",) else ():
            if isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                if source.startswith("gpusdp."):
                    pairs += [(".".join(parts[1:]), f"{source[7:]}.{a.name}") for a in node.names]
    assert len(pairs) > 1000
    return pairs


def test_imports_point_down_the_layers(imports):
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    for module, imported in imports:
        own, other = module.split(".")[0], imported.split(".")[0]
        assert own == other or depth[other] > depth[own], f"{module} imports {imported}"


def test_packages_that_must_stay_apart(imports):
    for module, imported in imports:
        for package, others in FORBIDDEN.items():
            if module.startswith(package):
                assert not imported.startswith(tuple(others)), f"{module} imports {imported}"


@pytest.mark.parametrize("top", ["gpusdp", "tests"])
def test_no_folder_has_twenty_source_files(top):
    sources = (p for p in (ROOT / top).rglob("*") if p.suffix in (".py", ".h", ".cu", ".cpp"))
    folder, count = Counter(path.parent for path in sources).most_common(1)[0]
    assert count < 20, folder

"""The programs that were written against each release still run, and get the same answers."""

import re
import runpy

import pytest

from . import samples

OPTIONAL = ("cvxpy", "distributed", "jax", "matplotlib", "torch")  # a part's name lists its needs


def program(release):
    return samples.folder(release) / "program.py.txt"


PARTS = [
    (release, part)
    for release in samples.RELEASES
    for part in re.findall(r"^def (use_\w+)", program(release).read_text(), re.MULTILINE)
]


@pytest.mark.parametrize(("release", "part"), PARTS)
def test_a_program(release, part, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    for package in OPTIONAL:
        if package in part.split("_"):
            pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(program(release)))[part]()

"""Each way of installing gives a package that solves a batch outside the checkout.

These compile the kernels, so they run only with `pytest -m packaging`. The wheel has every build.
"""

import json
import os
import sys
import sysconfig

import pytest

from tests.conftest import ROOT

from .installing import clean_copy, run

pytestmark = pytest.mark.packaging
SOLVE = "solve --generate random-lmi --batch 50 --json"


def install_and_solve(source, tmp_path, **variables):
    """Installs the package alone in its own folder, solves there, and returns what ran."""
    target = tmp_path / "installed"
    environment = os.environ | variables | {"PYTHONPATH": str(target)}
    install = ["install", "--no-deps", "--no-cache-dir", "--target", target, source]
    run(sys.executable, "-m", "pip", *install, env=environment)
    outside = {"cwd": tmp_path, "env": environment}
    probe = "import gpusdp._backend.kernels.sources as s; print(s.__file__, s.cuda_source())"
    place, source = run(sys.executable, "-c", probe, **outside).split(maxsplit=1)
    assert place == f"{target}/gpusdp/_backend/kernels/sources.py" and "run_program" in source
    assert (target / "gpusdp" / "py.typed").exists()
    (record,) = json.loads(run(target / "bin" / "gpusdp", *SOLVE.split(), **outside))
    assert record["statuses"] == {"optimal": 50}
    return record["backend"]


@pytest.mark.parametrize("kind", ["wheel", "sdist"])
def test_a_distribution(tmp_path, kind):
    run(sys.executable, "-m", "build", f"--{kind}", "-o", tmp_path / "dist", clean_copy(tmp_path))
    (built,) = (tmp_path / "dist").iterdir()
    assert kind == "sdist" or "abi3" in built.name or sysconfig.get_config_var("Py_GIL_DISABLED")
    assert install_and_solve(built, tmp_path, GPUSDP_BUILDS="baseline").endswith("kernels")


def test_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    ran = install_and_solve(f"git+{ROOT.as_uri()}", tmp_path, GPUSDP_BUILDS="baseline")
    assert ran.endswith("kernels") and "avx" not in ran


def test_without_a_compiler(tmp_path):
    missing = str(tmp_path / "no-compiler")
    ran = install_and_solve(clean_copy(tmp_path), tmp_path, CC=missing, CXX=missing)
    assert "portable" in ran and "not compiled" in ran

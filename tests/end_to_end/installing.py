"""What the tests that install the package have in common."""

import shutil
import subprocess

from tests.conftest import ROOT


def run(*command, **settings):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **settings)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def clean_copy(tmp_path):
    built = shutil.ignore_patterns(".*", "*.so", "build", "dist", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=built)

"""A checkpoint resumes only for the input that it was made for, however that input is given."""

import subprocess
import sys

import pytest

import gpusdp
from gpusdp._cli import main
from tests.problems import cooper, machacek


def test_a_file_with_the_name_of_the_family_is_not_taken_for_the_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lyapunov").touch()
    command = ["solve", "--generate", "lyapunov", "--checkpoint", "saved", "-q", "--param"]
    assert [main([*command, f"order={order}"]) for order in (2, 2, 3)] == [0, 0, 2]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no /dev/stdin")
def test_a_problem_from_a_pipe(tmp_path):
    def exit_code(problem):
        gpusdp.write(path := tmp_path / "problem.dat-s", problem)
        command = [sys.executable, "-m", "gpusdp", "solve", "/dev/stdin", "--checkpoint", "saved"]
        options = {"input": path.read_bytes(), "cwd": tmp_path, "capture_output": True}
        return subprocess.run(command, **options).returncode

    assert [exit_code(make()) for make in (machacek, machacek, cooper)] == [0, 0, 2]

"""A warp goes through a program together, and the host build notices when one does not."""

import numpy as np
import pytest

import gpusdp
from gpusdp import LMIProblem, generators
from tests.checks import assert_proven

from . import double, host_kernels

pytestmark = pytest.mark.usefixtures("cupy_double")
ENTRY = """
enum { THREADS_PER_BLOCK = 64 };
extern "C" __global__ void run_program(double* out, long long count) {
    const unsigned thread = threadIdx.x;
    BODY
}
"""


def run(body, count):
    out = double.ndarray(np.zeros(64))
    library = host_kernels.build(ENTRY.replace("BODY", body))
    host_kernels.launch(library, (1,), (64,), (out, np.int64(count)), memory=out)
    return out.get()


def test_a_vote_reaches_its_own_warp_and_no_other():
    assert (
        run("out[thread] = __any_sync(~0u, thread == count);", 40).tolist() == [0] * 32 + [1] * 32
    )


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("if (thread < count) __any_sync(~0u, true);", "missed a vote"),
        ("for (int k = 0; k < 2 + (thread == count); ++k) __any_sync(~0u, true);", "missed a vote"),
        (
            "if (thread < count) __any_sync(~0u, true);\nelse __any_sync(~0u, true);",
            "different votes",
        ),
        ("__any_sync(1u, true);", "leaves it out"),
    ],
)
def test_a_thread_that_strays_fails_the_launch(body, fault):
    with pytest.raises(host_kernels.LaunchFault, match=fault):
        run(body, 40)


def mixed_endings(size):
    """Minimise c x with Diag(a + x, b + s x) semidefinite, in a basis that joins the two rows."""
    kinds = np.resize([[1, 1, 1, -1], [1, -2, 1, -1], [-1, 1, 1, 1], [1, 1e3, 1e-3, -1]], (size, 4))
    c, a, b, s = kinds.T
    basis = np.array([[0.6, 0.8], [-0.8, 0.6]])
    A0, A = ((basis * np.stack(d, 1)[:, None]) @ basis.T for d in ((a, b), (a * 0 + 1, s)))
    return LMIProblem(c[:, None], [A0], [A[:, None]])


@pytest.mark.parametrize("size", [3, 32, 45])
@pytest.mark.parametrize("options", [{}, {"method": "cut"}, {"precision": "double-double"}])
def test_members_that_end_differently_vote_together(size, options):
    problem = mixed_endings(size)
    result = gpusdp.solve(problem, backend="cupy", **options)
    wanted = np.resize(["optimal", "infeasible", "unbounded", "optimal"], size)
    assert (result.status == wanted).all()
    assert_proven(problem, result)
    assert max(each["votes"] for each in double.state.traffic) > result.iterations.max()


def test_a_members_answer_does_not_depend_on_its_warp():
    problem = generators.lyapunov(4, batch=35)
    together, alone = (gpusdp.solve(p, backend="cupy") for p in (problem, problem[33:34]))
    assert len(set(together.iterations)) > 2
    np.testing.assert_array_equal(together.Z[0][33], alone.Z[0][0])

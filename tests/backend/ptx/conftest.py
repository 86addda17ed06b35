import pytest

from tests.backend.cupy import host_kernels


@pytest.fixture(autouse=True)
def compilers(real_cupy):
    if host_kernels.COMPILER is None:
        pytest.skip("the PTX machine needs g++")

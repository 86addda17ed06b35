"""The CUDA interpreter, compiled for the host and called as CuPy would call it."""

import ctypes
import shutil
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

COMPILER = shutil.which("g++")
TEAM_SHIFT = 5  # the place among a kernel's arguments of the logarithm of the team's size
_one_at_a_time = threading.Lock()  # the shim's shared memory is static


@cache
def build(source):
    assert "#define SPECIALISED" not in source, "only the PTX machine runs a team of a fixed size"
    flags = ["-std=c++17", "-O1", "-fno-strict-aliasing", "-shared", "-fPIC", "-w"]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernels.cu").write_text(source)
        shim, library = Path(__file__).with_name("host_shim.cpp"), Path(folder) / "kernels.so"
        subprocess.run([COMPILER, *flags, "-I", folder, shim, "-o", library], check=True)
        return ctypes.CDLL(str(library))


def launch(library, arguments):
    """Runs the kernel, passing arrays by address without strides, and numbers at their width."""
    values, kinds = [], ""
    for argument in arguments:
        if hasattr(argument, "get"):
            values.append(np.array([argument.data.ptr], np.uint64))
            kinds += f"p{argument.dtype.itemsize}"
        else:
            values.append(np.array([argument]))
            kinds += f"{values[-1].dtype.kind}{values[-1].itemsize}"
    wanted = ctypes.create_string_buffer(64)
    library.signature(wanted)
    assert kinds == wanted.value.decode(), "CuPy would pass these on unchecked"
    values[TEAM_SHIFT][0] = 0
    with _one_at_a_time:
        library.launch((ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values)))

"""The CUDA entry point, compiled for the host and called as CuPy would call it."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

COMPILER = shutil.which("g++")


@cache
def build(source):
    flags = ["-O1", "-fno-strict-aliasing", *os.environ.get("HOST_KERNEL_FLAGS", "").split()]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernels.cu").write_text(source)
        shim, library = Path(__file__).with_name("host_shim.cpp"), Path(folder) / "kernels.so"
        command = [COMPILER, "-std=c++17", "-shared", "-fPIC", "-w", *flags, "-I", folder, shim]
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        subprocess.run([*command, "-o", library], check=True, env=plain)
        return ctypes.CDLL(str(library))


def launch(library, grid, block, arguments):
    """Arrays go by address with their strides ignored, and numbers at their own width."""
    assert len(grid) == len(block) == 1 and 1 <= grid[0] < 2**31 and 1 <= block[0] <= 1024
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
    addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    library.launch(grid[0], block[0], addresses)

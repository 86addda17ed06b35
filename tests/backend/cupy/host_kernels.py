"""The CUDA entry point, compiled for the host and called as CuPy would call it."""

import ctypes
import os
import re
import shutil
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

COMPILER = shutil.which("g++")
_one_at_a_time = threading.Lock()  # the shim's state is static


class LaunchFault(RuntimeError):
    """An error that would hang a GPU, or make it compute nonsense."""


def _counting(source):
    """Adds the hooks of host_traffic.h to each cell, rolled loop and branch on data."""
    source = re.sub(r"(UNROLL\s+)?\bfor \(", lambda m: m[0] if m[1] else "ROLLED_FOR(", source)
    return source.replace(
        "double value, of_other", "traffic::Counted value; double of_other"
    ).replace("any_lane(bool mask) {", "any_lane(bool mask) { traffic::order();")


@cache
def build(source):
    flags = ["-O1", "-fno-strict-aliasing", *os.environ.get("HOST_KERNEL_FLAGS", "").split()]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernels.cu").write_text(_counting(source))
        shim, library = Path(__file__).with_name("host_shim.cpp"), Path(folder) / "kernels.so"
        command = [COMPILER, "-std=c++17", "-shared", "-fPIC", "-w", *flags, "-I", folder, shim]
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        subprocess.run([*command, "-o", library], check=True, env=plain)
        loaded = ctypes.CDLL(str(library))
    loaded.launch.restype = ctypes.c_char_p
    return loaded


def launch(library, grid, block, arguments, memory):
    """Runs the kernel, passing arrays by address without strides, and numbers at their width.

    Returns the Totals of host_traffic.h, for the array `memory`.
    """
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
    counted, totals = (
        (ctypes.c_void_p(memory.data.ptr), ctypes.c_longlong(memory.size)),
        (ctypes.c_longlong * 4)(),
    )
    with _one_at_a_time:
        fault = library.launch(grid[0], block[0], addresses, *counted, totals)
    if fault:
        raise LaunchFault(fault.decode())
    return dict(zip(("accesses", "trips", "votes", "longest"), totals, strict=True))

"""Counts the kernel of the release that gave each problem one thread, for gpu_counts.py.

The release is unpacked from git. A child process imports it, lets its own tests' CuPy double
launch the kernel, and records those launches. They then run here, on today's PTX machine.
"""

import io
import json
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

RELEASE = "d26fa3a"
# The four threads of one sector do what a whole warp does, on an eighth of its bytes.
THREADS, WARP = 4, 32


def _record(shapes, iterations, path):
    """Runs in the child. It saves the arguments of the main loop's launch for each shape."""
    from unittest import mock

    from gpusdp._engine.launchers import cuda
    from tests.cuda import double

    import gpusdp
    from gpusdp._run import gpu_plan

    class Recorded(BaseException):
        pass

    cupy, found, launch = double.make_module(), {}, cuda.CudaLanes.launch
    sys.modules["cupy"] = cupy

    def record(backend, key, program, count, arrays):
        if key[0].__name__ != "_start":
            return launch(backend, key, program, count, arrays)
        raise Recorded(*program[:3], program.cells, [array.get() for array in arrays])

    def on_threads(*arguments):
        return cuda.cuda_lanes(cupy, 0), THREADS

    with (
        mock.patch.object(cuda.CudaLanes, "launch", record),
        mock.patch.object(gpu_plan.GpuLayout, "backend", on_threads),
    ):
        for name, shape in shapes.items():
            for limit in iterations:
                problem = gpusdp.generators.random_lmi(*shape, batch=THREADS)
                try:
                    gpusdp.solve(problem, backend="cupy", max_iterations=limit)
                except Recorded as recorded:
                    found.setdefault(name, []).append(recorded.args)
    threads = cuda.cuda_setting("THREADS_PER_BLOCK")
    Path(path).write_bytes(pickle.dumps((cuda.cuda_source(), threads, found)))


def _counts_of(kernel, code, tables, constants, cells, arrays):
    """Returns the counts of one launch, as if a whole warp had run it."""
    steps = [0 if len(a) == 1 else a.nbytes // 8 // THREADS for a in arrays]
    places = np.array([(a.ctypes.data, s) for a, s in zip(arrays, steps, strict=True)], np.int64)
    workspace = np.empty(WARP * cells + THREADS)
    workspace = workspace[-workspace.ctypes.data // 8 % THREADS :]  # from the start of a sector
    sizes = [np.int64(size) for size in (len(constants), cells, THREADS)]
    arguments = code, tables, constants, sizes[0], workspace, sizes[1], places, sizes[2]
    counts = kernel.launch(1, WARP, arguments, [workspace], arrays)
    return counts._replace(
        sectors=counts.sectors * WARP // THREADS,
        shared_passes=2 * counts.shared_passes,  # 32 doubles take two passes, and these four one
        # That kernel's PTX places each load just before its use, where ptxas would batch them.
        # Counting its trips would overstate its time.
        trips=0,
    )


def counts(shapes, iterations):
    """Returns the source, a block's threads and shared bytes, and each shape's counts and cells."""
    from tests.backend.ptx import device

    root = Path(__file__).resolve().parents[1]
    archive = subprocess.check_output(["git", "archive", RELEASE, "gpusdp", "tests/cuda"], cwd=root)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder)
        (Path(folder) / "tests" / "__init__.py").touch()
        saved = Path(folder) / "launches.pickle"
        command = [sys.executable, __file__, folder, json.dumps([shapes, iterations, str(saved)])]
        subprocess.run(command, check=True)
        source, threads, launches = pickle.loads(saved.read_bytes())
    kernel, found = device.load(source, "run_program"), {}
    for name, runs in launches.items():
        print(f"{name} with a thread each", file=sys.stderr, flush=True)
        found[name] = (*(_counts_of(kernel, *run) for run in runs), runs[0][3])
    return source, threads, kernel.program.shared_bytes, found


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    _record(*json.loads(sys.argv[2]))

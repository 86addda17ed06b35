"""The double's `RawModule` and `RawKernel`. They check a launch as the driver would."""

import re

from . import double, host_kernels

WORKSPACE = 7  # the place of the workspace among a kernel's arguments
DEFAULT_SHARED_BYTES = 48 * 1024


class RawModule:
    def __init__(self, *, code, options):
        assert isinstance(options, tuple) and "-O3" not in options
        self._code = code

    def get_function(self, name):
        double.state.compilations += 1
        if double.state.compile_error:
            raise RuntimeError(double.state.compile_error)
        assert re.search(
            rf'extern "C" __global__ void __launch_bounds__\(.*\)\s+{name}\(', self._code
        )
        return RawKernel(self._code)


class RawKernel:
    max_dynamic_shared_size_bytes = DEFAULT_SHARED_BYTES

    def __init__(self, source):
        self._source = source
        self._most_threads = int(re.search(r"#define BLOCK_THREADS (\d+)", source)[1])

    def __call__(self, grid, block, arguments, *, shared_mem):
        state, (blocks,), (threads,) = double.state, grid, block
        limit = state.attributes.get("MaxSharedMemoryPerBlockOptin", DEFAULT_SHARED_BYTES)
        fits = shared_mem <= self.max_dynamic_shared_size_bytes <= limit
        if not (fits and 1 <= blocks < 2**31 and 1 <= threads <= self._most_threads):
            raise double.CUDARuntimeError("cudaErrorInvalidValue: invalid argument")
        for argument in arguments:
            double._unwrap(argument)
        double._reach("kernel")
        state.launches += 1
        state.kernel_launches += 1
        self._execute(blocks, threads, arguments, shared_mem)
        if state.after_kernel:
            state.after_kernel(arguments)

    def _execute(self, blocks, threads, arguments, shared_bytes):
        host_kernels.launch(host_kernels.build(self._source), arguments)

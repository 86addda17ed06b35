"""The double's `RawModule`, which builds CUDA source for the host."""

import re

from . import double, host_kernels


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
        library = host_kernels.build(self._code)

        def kernel(grid, block, arguments):
            assert isinstance(grid, tuple) and isinstance(block, tuple)
            for argument in arguments:
                double._unwrap(argument)
            double._reach("kernel")
            double.state.launches += 1
            double.state.kernel_launches += 1
            traffic = host_kernels.launch(library, grid, block, arguments, memory=arguments[4])
            double.state.traffic.append(traffic)
            if (
                double.state.attributes["KernelExecTimeout"]
                and traffic["longest"] * double.state.trip_seconds > 2
            ):
                double.state.is_lost = True
                raise double.CUDARuntimeError("cudaErrorLaunchTimeout: the launch timed out")
            if double.state.after_kernel:
                double.state.after_kernel(arguments)

        return kernel

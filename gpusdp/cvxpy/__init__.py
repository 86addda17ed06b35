"""gpusdp as a CVXPY solver, and one call that solves a CVXPY model for many parameter values."""

try:
    from ._batch import BatchResult, solve_batch
    from ._layer import Layer
    from ._solver import GPUSDP
except ModuleNotFoundError as error:
    if not (error.name or "").startswith("cvxpy"):
        raise
    raise ImportError('gpusdp.cvxpy needs CVXPY: pip install "cvxpy>=1.9.3"') from None

__all__ = ["GPUSDP", "BatchResult", "Layer", "solve_batch"]

# A pickle names each of these by its module, and this one never moves.
GPUSDP.__module__ = BatchResult.__module__ = Layer.__module__ = solve_batch.__module__ = __name__

"""A stand-in for CuPy that forgives as little as CuPy does, and counts waits and launches.

It offers only the names that the backend needs; test_double.py checks them against the real CuPy.
"""

import operator
import types

import numpy as np

from . import host_kernels

GARBAGE = 0.731

# Functions that NumPy does alike, with the keywords that they take here.
FUNCTIONS = {
    **dict.fromkeys(
        ["abs", "sqrt", "log", "exp", "conj", "real", "isfinite", "maximum", "minimum"], ()
    ),
    **dict.fromkeys(["where", "reshape", "broadcast_to", "permute_dims", "astype"], ()),
    **dict.fromkeys(["zeros_like", "ascontiguousarray"], ()),
    **dict.fromkeys(["sum", "max", "min"], ("axis", "keepdims")),
    **dict.fromkeys(["all", "any", "take", "concat", "stack"], ("axis",)),
}
KEYWORDS = FUNCTIONS | {
    "empty": ("dtype",),
    "linalg.svd": ("full_matrices",),
    "RawModule": ("code", "options"),
}
VIEWS = {"reshape", "broadcast_to", "permute_dims", "real"}


class OutOfMemoryError(MemoryError):
    pass


class State:
    """What a test can set or read."""

    def __init__(self):
        self.waits = self.launches = self.kernel_launches = self.device = 0
        self.driver, self.devices, self.free_bytes = 13000, 2, 8e9
        self.largest_allocation = np.inf
        self.largest_library_batch = 0
        self.missing_library = self.compile_error = self.after_kernel = None


state = State()


class Device:
    def __init__(self, device=None):
        self.id, self._outer = state.device if device is None else device, []

    def __enter__(self):
        self._outer.append(state.device)
        state.device = self.id
        return self

    def __exit__(self, *error):
        state.device = self._outer.pop()

    def synchronize(self):
        state.waits += 1

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


def _unwrap(value, any_device=False):
    if isinstance(value, ndarray):
        assert any_device or value.device.id == state.device, "the array is on another device"
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple) and any(
        hasattr(each, "shape") and not np.isscalar(each) for each in value
    ):
        return [_unwrap(each) for each in value]
    return value


def _result(host):
    """The output of one launch."""
    state.launches += 1
    if np.asarray(host).nbytes > state.largest_allocation:
        raise OutOfMemoryError("Out of memory allocating")
    return ndarray(host)


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host, device=None):
        self._host, self.device = np.asarray(host), device or Device()

    shape = property(lambda self: self._host.shape)
    ndim = property(lambda self: self._host.ndim)
    size = property(lambda self: self._host.size)
    nbytes = property(lambda self: self._host.nbytes)
    dtype = property(lambda self: self._host.dtype)
    mT = property(lambda self: ndarray(self._host.mT, self.device))
    data = property(lambda self: types.SimpleNamespace(ptr=self._host.ctypes.data))

    def get(self):
        state.waits += 1
        return self._host.copy()

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __dlpack__(self, **keywords):
        return self

    def __dlpack_device__(self):
        return 2, self.device.id

    def __getitem__(self, key):
        assert not any(
            hasattr(each, "shape") for each in (key if isinstance(key, tuple) else (key,))
        )
        return ndarray(self._host[key], self.device)

    def __setitem__(self, key, value):
        state.launches += 1
        _unwrap(self)[key] = _unwrap(value)

    def __neg__(self):
        return _result(-_unwrap(self))

    def __invert__(self):
        return _result(~_unwrap(self))


def _binary(function, reflected=False):
    def method(self, other):
        operands = (_unwrap(self), _unwrap(other))
        with np.errstate(all="ignore"):
            return _result(function(*operands[:: -1 if reflected else 1]))

    return method


for _name in ("add", "sub", "mul", "truediv", "and", "or"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _binary(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "matmul"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, _name)))


def _function(name):
    def function(first, *arguments, **keywords):
        assert set(keywords) <= set(FUNCTIONS[name]), f"{name} got {keywords}"
        assert name in ("maximum", "minimum", "concat", "stack") or isinstance(first, ndarray)
        host = getattr(np, name)(_unwrap(first), *map(_unwrap, arguments), **keywords)
        unchanged = name == "ascontiguousarray" and host is first._host
        return ndarray(host) if name in VIEWS or unchanged else _result(host)

    return function


def _asarray(value):
    # Like CuPy, it keeps Fortran order.
    return value if isinstance(value, ndarray) else _result(np.array(value, order="K"))


def _from_dlpack(value):
    return value.__dlpack__()


def _empty(shape, dtype):
    array = _result(np.full(shape, GARBAGE).astype(dtype))
    state.launches -= 1
    return array


def _per_member(name, garbage):
    """A library routine that reports no failure, and leaves finite numbers behind."""

    def routine(matrices):
        if state.missing_library == name:
            raise ImportError("libcusolver.so.12: cannot open shared object file")
        host = _unwrap(matrices)
        stack = host.reshape(-1, *host.shape[-2:])
        state.largest_library_batch = max(state.largest_library_batch, len(stack))

        def one(matrix):
            try:
                found = getattr(np.linalg, name)(matrix)
            except np.linalg.LinAlgError:
                return garbage(matrix)
            return found if np.isfinite(matrix).all() else garbage(matrix)

        def joined(parts):
            return _result(np.array(parts).reshape(host.shape[:-2] + parts[0].shape))

        results = [one(matrix) for matrix in stack]
        return tuple(map(joined, zip(*results, strict=True))) if name == "eigh" else joined(results)

    return routine


def _solve(a, b):
    if b.ndim != 1 and a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    return _per_member("inv", lambda m: np.full_like(m, GARBAGE))(a) @ b


def _svd(matrices, full_matrices):
    return tuple(map(_result, np.linalg.svd(_unwrap(matrices), full_matrices=full_matrices)))


class RawModule:
    def __init__(self, *, code, options):
        assert isinstance(options, tuple) and "-O3" not in options
        self._code = code

    def get_function(self, name):
        if state.compile_error:
            raise RuntimeError(state.compile_error)
        assert f'extern "C" __global__ void {name}(' in self._code
        library = host_kernels.build(self._code)

        def kernel(grid, block, arguments):
            assert isinstance(grid, tuple) and isinstance(block, tuple)
            for argument in arguments:
                _unwrap(argument)
            state.launches += 1
            state.kernel_launches += 1
            host_kernels.launch(library, grid, block, arguments)
            if state.after_kernel:
                state.after_kernel(arguments)

        return kernel


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return 0

    def get_limit(self):
        return 0


def _device_count():
    if not state.devices:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return state.devices


def make_module():
    """A new module each time, so that what gpusdp remembers of one does not reach the next."""
    cupy, namespace = types.ModuleType("cupy"), types.SimpleNamespace
    vars(cupy).update(
        {name: _function(name) for name in FUNCTIONS},
        __version__="double",
        ndarray=ndarray,
        asarray=_asarray,
        from_dlpack=_from_dlpack,
        empty=_empty,
        ones=lambda shape: _result(np.ones(shape)),
        RawModule=RawModule,
        get_default_memory_pool=MemoryPool,
        **{name: getattr(np, name) for name in ("bool", "int64", "float64", "complex128")},
        linalg=namespace(
            cholesky=_per_member("cholesky", lambda m: np.tril(np.full_like(m, GARBAGE))),
            inv=_per_member("inv", lambda m: np.full_like(m, GARBAGE)),
            eigvalsh=_per_member("eigvalsh", lambda m: np.full(len(m), GARBAGE)),
            eigh=_per_member(
                "eigh", lambda m: (np.full(len(m), GARBAGE), np.full_like(m, GARBAGE))
            ),
            solve=_solve,
            svd=_svd,
        ),
        cuda=namespace(
            Device=Device,
            runtime=namespace(
                driverGetVersion=lambda: state.driver,
                getDeviceCount=_device_count,
                memGetInfo=lambda: (state.free_bytes, 16e9),
                getDeviceProperties=lambda device: {"name": b"test double"},
            ),
        ),
    )
    return cupy

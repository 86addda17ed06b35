"""A stand-in for CuPy that is as strict as CuPy, and counts waits, launches and bytes.

It offers only the names that the backend needs; test_real_cupy.py checks that CuPy has them.
"""

import operator
import threading
import types
from collections import Counter, deque

import numpy as np
import scipy.linalg

from . import pools, raw_module

GARBAGE = 0.731
A100 = {
    "MultiProcessorCount": 108,
    "SingleToDoublePrecisionPerfRatio": 2,
    "MaxSharedMemoryPerMultiprocessor": 164 * 1024,
    "MaxSharedMemoryPerBlockOptin": 163 * 1024,
    "MaxBlocksPerMultiprocessor": 32,
    "KernelExecTimeout": 0,
}

# Functions that NumPy does alike, with the keywords that they take here.
FUNCTIONS = {
    **dict.fromkeys(
        ["abs", "sqrt", "log", "exp", "conj", "real", "isfinite", "maximum", "minimum"], ()
    ),
    **dict.fromkeys(["where", "reshape", "broadcast_to", "permute_dims", "astype"], ()),
    **dict.fromkeys(["zeros_like", "ascontiguousarray", "round", "count_nonzero"], ()),
    **dict.fromkeys(["sum", "max", "min"], ("axis", "keepdims")),
    **dict.fromkeys(["all", "any", "take", "concat", "stack"], ("axis",)),
}
KEYWORDS = FUNCTIONS | {
    "empty": ("dtype",),
    "zeros": ("dtype",),
    "linalg.svd": ("full_matrices",),
    "RawModule": ("code", "options"),
    "cuda.Stream": ("non_blocking",),
    "cuda.MemoryPool.set_limit": ("size",),
    "ndarray.get": ("stream", "out", "blocking"),
    "ndarray.set": ("stream",),
}
VIEWS = {"reshape", "broadcast_to", "permute_dims", "real"}


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CUSOLVERError(RuntimeError):
    pass


class Race(BaseException):
    """On a GPU the outcome would depend on timing. No handler may take this for a GPU's failure."""


class State:
    """The simulated device's settings and counters, which a test can set or read."""

    def __init__(self):
        self.waits = self.launches = self.kernel_launches = self.compilations = 0
        self.uploaded = self.downloaded = self.pinned = 0  # bytes; pinned ones are never freed
        self.driver, self.devices, self.free_bytes = 13000, 2, 8e9
        self.attributes = dict(A100)
        self.largest_allocation = np.inf
        # The bytes that pools hold on each device. They come out of `free_bytes`.
        self.allocated, self.most_allocated, self.mallocs = Counter(), np.inf, 0
        self.default_pool, self.pinned_buffers = pools.MemoryPool(), []
        self.race = None  # one that was found where nothing can be raised
        self.library_calls = []  # (routine, matrices, order)
        self.missing_library = self.compile_error = self.after_kernel = None
        self.fault = None  # given the name of an operation, it may raise
        self.is_lost = False  # after a launch has failed, all else on the device does too
        self.current = _Current(Stream(non_blocking=False))


class _Current(threading.local):
    def __init__(self, default_stream):
        self.devices, self.streams, self.allocator = [0], [default_stream], None


def _reach(operation):
    """Raises any injected fault. Every operation on the device calls this first."""
    if state.race:
        raise Race(state.race)
    if state.is_lost:
        raise CUDARuntimeError("cudaErrorLaunchFailure: unspecified launch failure")
    if state.fault:
        state.fault(operation)


class Stream:
    """A queue of work, which counts as finished only once the host has waited for it.

    It copies to and from the host as late as it may: at a wait, or at its next work.
    """

    def __init__(self, non_blocking):
        self._lock, self._copies = threading.RLock(), deque()
        self._queued = self._finished = 0

    def __enter__(self):
        state.current.streams.append(self)
        return self

    def __exit__(self, *error):
        state.current.streams.pop()

    def _queue(self):
        with self._lock:
            self._queued += 1
            return self._queued

    def _has_finished(self, place):
        return place <= self._finished

    def _copy_later(self, target, source):
        with self._lock:
            if any(np.may_share_memory(target, other) for _, other, _ in self._copies):
                raise Race("a buffer is filled again before its last copy can have been read")
            self._copies.append((self._queue(), target, source))

    def _drain(self, end=np.inf):
        with self._lock:
            while self._copies and self._copies[0][0] <= end:
                _, target, source = self._copies.popleft()
                target[...] = source

    def synchronize(self):
        self.record().synchronize()

    def record(self):
        return Event(self, self._queued)


class Event:
    def __init__(self, stream, place):
        self._stream, self._place = stream, place

    def synchronize(self):
        _reach("wait")
        with self._stream._lock:
            self._stream._drain(self._place)
            self._stream._finished = max(self._stream._finished, self._place)


def current_stream():
    return state.current.streams[-1]


state = State()


class Device:
    def __init__(self, device=None):
        self.id = state.current.devices[-1] if device is None else device

    attributes = property(lambda self: state.attributes)

    def __enter__(self):
        state.current.devices.append(self.id)
        return self

    def __exit__(self, *error):
        state.current.devices.pop()

    def synchronize(self):
        current_stream().synchronize()
        state.waits += 1

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


def _unwrap(value, writes=False):
    if isinstance(value, ndarray):
        if value.device.id != Device().id:
            raise ValueError("The device where the array resides is not the current device")
        value._memory.queue(stream := current_stream(), writes)
        stream._drain()
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple) and any(
        hasattr(each, "shape") and not np.isscalar(each) for each in value
    ):
        return [_unwrap(each) for each in value]
    return value


def _result(host):
    """Counts one launch, and returns its output as a device array."""
    _reach("launch")
    state.launches += 1
    if np.asarray(host).nbytes > state.largest_allocation:
        raise OutOfMemoryError("Out of memory allocating")
    array = ndarray(host)
    array._memory.queue(current_stream(), writes=True)
    return array


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host, base=None):
        """Makes a new array on the current device, or a view of `base`."""
        self._host = np.asarray(host)
        if base is None:
            self.device, self._memory = Device(), pools.get_allocator()(self._host.nbytes)
        else:
            self.device, self._memory = base.device, base._memory

    shape = property(lambda self: self._host.shape)
    ndim = property(lambda self: self._host.ndim)
    size = property(lambda self: self._host.size)
    nbytes = property(lambda self: self._host.nbytes)
    dtype = property(lambda self: self._host.dtype)
    mT = property(lambda self: ndarray(self._host.mT, self))
    data = property(lambda self: types.SimpleNamespace(ptr=self._host.ctypes.data))

    def get(self, stream=None, out=None, blocking=True):
        _reach("get")
        stream = stream or current_stream()
        if out is None:
            out = np.empty(self.shape, self.dtype)
        assert out.flags.c_contiguous and (out.shape, out.dtype) == (self.shape, self.dtype)
        assert blocking or any(np.may_share_memory(out, each) for each in state.pinned_buffers)
        stream._copy_later(out, self._host)
        self._memory.queue(stream, writes=False)
        state.downloaded += self.nbytes
        if blocking:
            stream.synchronize()
            state.waits += 1
        return out

    def set(self, host, stream):
        assert self._host.flags.c_contiguous and (host.shape, host.dtype) == (
            self.shape,
            self.dtype,
        )
        if state.fault:
            state.fault("set")
        state.uploaded += host.nbytes
        stream._copy_later(self._host, host)
        self._memory.queue(stream, writes=True)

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
        return ndarray(self._host[key], self)

    def __setitem__(self, key, value):
        state.launches += 1
        _unwrap(self, writes=True)[key] = _unwrap(value)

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
        if name in VIEWS:  # these work from any device, unless they must copy
            host = getattr(np, name)(first._host, *arguments)
            if not host.size or np.may_share_memory(host, first._host):
                return ndarray(host, first)
        with np.errstate(all="ignore"):
            host = getattr(np, name)(_unwrap(first), *map(_unwrap, arguments), **keywords)
        unchanged = name == "ascontiguousarray" and host is first._host
        return ndarray(host, first) if unchanged else _result(host)

    return function


def _asarray(value):
    if isinstance(value, ndarray):
        return value if value.device.id == Device().id else _result(value._host.copy())
    host = np.array(value, order="K")  # like CuPy, it keeps Fortran order
    state.uploaded += host.nbytes
    state.pinned = max(state.pinned, 1 << host.nbytes.bit_length())
    return _result(host)


def _pinned(size):
    state.pinned += size
    state.pinned_buffers.append(np.zeros(size, np.uint8))
    return state.pinned_buffers[-1].data


def _from_dlpack(value):
    array = value.__dlpack__()
    assert array.device.id == Device().id, "the stream that CuPy names would be another device's"
    return array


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
        _reach(name)
        state.library_calls.append((name, len(stack), stack.shape[-1]))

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
    matrices, sides = (_unwrap(each).reshape(-1, *each.shape[-2:]) for each in (a, b))
    _reach("solve")
    state.library_calls.append(("solve", len(matrices), a.shape[-1]))

    def one(matrix, side):
        try:
            return np.linalg.solve(matrix, side)
        except np.linalg.LinAlgError:
            return np.full_like(side, GARBAGE)

    return _result(np.reshape(list(map(one, matrices, sides, strict=True)), b.shape))


def _solve_triangular(a, b, *, trans, lower):
    """Like cuBLAS's trsm, it checks nothing, and reads only one triangle."""
    assert a.shape[:-1] == b.shape[:-1] and a.dtype == b.dtype
    matrices, sides = (_unwrap(each).reshape(-1, *each.shape[-2:]) for each in (a, b))
    _reach("solve_triangular")
    state.library_calls.append(("solve_triangular", len(matrices), a.shape[-1]))
    trsm = scipy.linalg.get_blas_funcs("trsm", dtype=a.dtype)
    solved = [
        trsm(1.0, *pair, lower=lower, trans_a="NTC".index(trans))
        for pair in zip(matrices, sides, strict=True)
    ]
    return _result(np.reshape(solved, b.shape))


# What `from cupyx.scipy.linalg import ...` must find in sys.modules, beside `make_module`'s cupy.
CUPYX = {"cupyx.scipy.linalg": types.SimpleNamespace(solve_triangular=_solve_triangular)}


def _svd(matrices, full_matrices):
    state.library_calls.append(("svd", int(np.prod(matrices.shape[:-2])), matrices.shape[-1]))
    return tuple(map(_result, np.linalg.svd(_unwrap(matrices), full_matrices=full_matrices)))


def _memory_info():
    _reach("memGetInfo")
    return state.free_bytes - state.allocated[Device().id], 16e9


def _device_count():
    if not state.devices:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return state.devices


def make_module():
    """Returns a new module, so that what gpusdp caches for one does not reach the next."""
    cupy, namespace = types.ModuleType("cupy"), types.SimpleNamespace
    vars(cupy).update(
        {name: _function(name) for name in FUNCTIONS},
        __version__="double",
        ndarray=ndarray,
        asarray=_asarray,
        from_dlpack=_from_dlpack,
        empty=_empty,
        zeros=lambda shape, dtype: _result(np.zeros(shape, dtype)),
        ones=lambda shape: _result(np.ones(shape)),
        RawModule=raw_module.RawModule,
        get_default_memory_pool=lambda: state.default_pool,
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
            Stream=Stream,
            get_current_stream=current_stream,
            MemoryPool=pools.MemoryPool,
            get_allocator=pools.get_allocator,
            using_allocator=pools.using_allocator,
            alloc_pinned_memory=_pinned,
            runtime=namespace(
                driverGetVersion=lambda: state.driver,
                getDeviceCount=_device_count,
                memGetInfo=_memory_info,
                getDeviceProperties=lambda device: {"name": b"test double"},
            ),
        ),
    )
    return cupy

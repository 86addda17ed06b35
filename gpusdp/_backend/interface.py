"""The backend interface: every operation that the drivers may ask of the hardware.

Both drivers are written once, against `Backend`. Three groups of operations take nearly all their
time, and come first: block inverses, eigenvalue line searches and Schur-complement builds.

    portable/   the reference implementation, in array-API code for any library
    numpy/      the CPU: NumPy arrays, SIMD kernels, BLAS and LAPACK
    cupy/       CUDA: CuPy arrays, CUDA kernels, cuBLAS and cuSOLVER

An array's first axis is the batch, and has length 1 if the batch shares the array. A number per
problem has shape (B, 1), and a stack of k blocks has shape (B, k, m, m). No operation raises on a
numerical failure: the problem at fault gets NaN, and the others are not affected.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpusdp._backend.sparse.panels import Panels
from gpusdp._backend.sparse.pattern import Pattern

from .precision import Precision
from .trees import Array, Tree

# Below this, a full step stays well inside the cone, so a line search need not find the digits.
LEAST_NEGATIVITY = 0.9
OuterProduct = tuple[Array, Array]  # a real vector (B, n), and an array (B, ...)


class Backend(Protocol):
    """Batched linear algebra on one array namespace and one device."""

    xp: Any  # the array namespace
    name: str  # what `Result.backend` reports
    device: Any
    is_on_gpu: bool  # if so, chunks are uploaded ahead, and the CPU can take over after a failure
    precision: Precision  # of the arithmetic inside a `call`
    precisions: tuple[Precision, ...]  # those that `with_precision` may be able to give
    factors_sparsely: bool  # whether a `call` gives its function a `SparseFactorBackend`
    burst: int  # iterations between two checks of which problems have finished
    ends_bursts_early: bool  # whether a burst ends when the time of `halting.until` runs out

    # Block inverses

    def cholesky(self, matrices: Array) -> Array:
        """Returns lower factors. A matrix that is not definite gets NaN in its last pivot."""

    def invert_lower(self, lower: Array) -> Array:
        """Inverts lower triangular matrices."""

    def lower_gram(self, lower: Array) -> Array:
        """Returns lower' @ lower: a block's inverse, given the inverse of its Cholesky factor."""

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        """Returns matrices^-1 @ right_sides for any square matrices, by Gaussian elimination."""

    # Eigenvalue line searches

    def relative_negativity(self, lower: Array, stack: Array, least: Array = None) -> Array:
        """Estimates the `negativity` of congruence(lower, stack), erring on the high side.

        If `lower` is the inverse factor of S, this is 1 / (the longest step from S along `stack`).
        The result is at least `least`, or LEAST_NEGATIVITY. A higher floor shortens the search.
        """

    def larger_negativity(self, first: Any, second: Any, least: Array = None) -> Array:
        """Returns the larger `relative_negativity` of two like pairs (lower, stack)."""

    def relative_radius(self, lower: Array, stack: Array, centre: float) -> Array:
        """Bounds the distance from `centre` of the eigenvalues of congruence(lower, stack)."""

    def negativity(self, stack: Array) -> Array:
        """Returns max(0, -smallest eigenvalue) over each problem's stack."""

    def eigenvalues(self, matrices: Array) -> Array:
        """Returns the eigenvalues, in no particular order."""

    def eigenvectors(self, matrices: Array) -> tuple[Array, Array]:
        """Returns the eigenvalues, in no particular order, and their vectors as columns."""

    def library(self, name: str, matrices: Array, **keywords: Any) -> Any:
        """Calls a routine of xp.linalg on a stack. It is not available inside a `call`."""

    # Schur-complement builds, and solves with the result

    def dense_schur(self, dense: Any, left: Array, right: Array | None) -> Array:
        """Returns Re <L A_i R, L A_j R> for lower triangular L and R. No `right` means R = L'."""

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        """Returns the matrix of Re tr(A_i P A_j Q)."""

    def factor(self, matrix: Array, extra_diagonal: Array) -> tuple[Array, Array]:
        """Factors a (B, n, n) matrix for `solve_factored`. Also returns the Cholesky pivots."""

    def solve_factored(self, factor: Array, vector: Array) -> Array: ...

    # Dense constraint matrices, given as parts of shape (B, n, k, m, m)

    def merge_dense(self, parts: Sequence[Array]) -> tuple[Array, ...]:
        """Prepares the parts once for a chunk, so that `bind_dense` is cheap."""

    def bind_dense(self, parts: Sequence[Array]) -> Any:
        """Returns the constraints in the backend's own layout, which `dense` is in elsewhere."""

    def dense_combine(self, dense: Any, x: Array) -> Array:
        """Returns sum_i x_i A_i."""

    def dense_inner(self, dense: Any, stack: Array) -> Array:
        """Returns the vector of Re <A_i, stack>."""

    def dense_mapped(self, dense: Any, function: Callable[[Array], Array]) -> Any:
        """Applies an elementwise function, which must map 0 to 0, to real constraints.

        For blocks of order 1 it may be any function of the entries, whose axes start (B, n, k).
        """

    def dense_squared(self, dense: Any) -> Any: ...
    def dense_largest(self, dense: Any) -> Array: ...
    def dense_matrices(self, dense: Any) -> Array: ...

    # The same operations on sparse constraint matrices: a pattern, and values (B, entries)

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array: ...
    def sparse_inner(self, pattern: Pattern, values: Array, stack: Array) -> Array: ...
    def sparse_squared(self, pattern: Pattern, values: Array) -> Array: ...

    # Products

    def sandwich(self, left: Array, matrices: Array, right: Array) -> Array:
        """Returns the Hermitian part of left @ matrices @ right."""

    def congruence(self, lower: Array, matrices: Array) -> Array:
        """Returns lower @ matrices @ lower', for triangular `lower` and Hermitian `matrices`."""

    def pairings(self, left: Array, right: Array) -> Array:
        """Returns the matrix of Re <left_i, right_j>, for two families of shape (B, n, ...)."""

    def rescaled_square(self, matrices: Array, rows: Array) -> Array:
        """Returns the squared norm of Diag(rows) @ matrices @ Diag(rows)."""

    def balanced_rows(self, energy: Array, imbalance: float, rounds: int) -> Array:
        """Returns r such that the rows of r_i r_j energy_ij sum to 1 on average."""

    def outer_sums(self, terms: Sequence[OuterProduct], target: np.ndarray | None) -> Array:
        """Returns each problem's sum of two outer products. It may write them into `target`."""

    def multiply(self, a: Array, b: Array) -> Array: ...
    def product(self, *factors: Array) -> Array: ...
    def matvec(self, matrix: Array, vector: Array) -> Array: ...
    def adjoint(self, matrices: Array) -> Array: ...
    def hermitian(self, matrices: Array) -> Array: ...

    # Reductions to one number per problem. `block_dot` reduces only the last two axes.

    def dot(self, a: Array, b: Array) -> Array: ...
    def block_dot(self, a: Array, b: Array) -> Array: ...
    def total(self, array: Array) -> Array: ...
    def largest(self, array: Array) -> Array: ...
    def largest_modulus(self, array: Array) -> Array: ...
    def least_modulus(self, array: Array) -> Array:
        """Returns the least modulus of an entry that is not 0, or infinity if there is none."""

    # Elementwise operations, and constants

    def positive(self, array: Array, otherwise: Array | float = 1.0) -> Array:
        """Replaces the entries that are not positive."""

    def over(self, entries: Array, bounds: Array) -> Array:
        """Divides by the bounds. Over a bound of 0, any entry but 0 becomes huge."""

    def accumulated(self, total: Array, term: Array) -> Array:
        """Returns the sum, and may overwrite `total`."""

    def constant(self, value: float, width: int = 1) -> Array:
        """Returns a shared vector of equal numbers."""

    def identity(self, like: Array) -> Array:
        """Returns one identity matrix that broadcasts against `like`."""

    def indicator(self, mask: Array) -> Array: ...
    def is_complex(self, array: Array) -> bool: ...
    def real(self, array: Array) -> Array: ...
    def conj(self, array: Array) -> Array: ...
    def modulus(self, array: Array) -> Array: ...
    def squared(self, array: Array) -> Array: ...
    def diagonal(self, matrices: Array) -> Array: ...
    def flat(self, array: Array) -> Array: ...

    # Control flow, in which each problem goes its own way. It replaces Python's `if` and `while`.

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """Returns function(backend, *arguments). A backend with kernels runs it as one program."""

    def with_precision(self, precision: Precision, size: int) -> Backend | None:
        """Returns a backend on the same arrays for calls on `size` problems, if there is one."""

    def self_tested(self) -> Backend:
        """Returns the backend, on the same arrays, for results that nothing checks later."""

    def select(self, mask: Array, chosen: Tree, other: Tree) -> Tree:
        """Returns `chosen` for the problems where `mask` holds, and `other` for the rest."""

    def when(self, mask: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Acts like `select`, but skips the computation if no problem needs it."""

    def while_loop(
        self, goes_on: Callable[[Tree], Array], body: Callable[[Tree], Tree], carry: Tree, n: int, /
    ) -> Tree:
        """Repeats carry = body(carry) while goes_on(carry) holds, at most n times."""

    def retry(
        self, attempt: Callable[[Any], tuple[Tree, Array]], adjust: Any, setting: Any, limit: int
    ) -> Tree:
        """Returns the result of attempt(setting), which also gives a mask of its failures.

        A problem that fails is tried again with adjust(setting), at most `limit` times.
        """

    def alternate(
        self, look: Any, goes_on: Any, advance: Any, pair: Any, limit: Any, is_seen: bool
    ) -> tuple[Any, Any]:
        """Runs a main loop on a pair (seen, state), where `seen` is a judgement of the state.

        First, seen = look(seen, state), unless the state `is_seen`. Then while goes_on(seen), at
        most `limit` times: state = advance(state), and look again. The returned state is valid
        only for the problems that are still going on.
        """

    def only_if(self, needed: Array, tree: Tree) -> Tree:
        """Marks results of a `call` that are read only for the problems where `needed` holds."""

    def pack_exact(self, tree: Any) -> Any:
        """Packs results of a `call` with all their digits. A later call uses `unpack_exact`."""

    def unpack_exact(self, kept: Any) -> Any: ...

    # Placement: moving arrays to the device and back, and picking problems out of a batch

    def activated(self) -> AbstractContextManager[Any]:
        """Returns the context in which this backend's arrays must be used."""

    def side_stream(self) -> AbstractContextManager[Any]:
        """Returns a context whose copies overlap running kernels, and are done when it ends."""

    def synchronize(self) -> None:
        """Waits for the work that this thread has queued on the device."""

    def asarray(self, array: Array, is_complex: bool = False) -> Array:
        """Places any of the caller's arrays on this backend, in double precision."""

    def load(self, array: Array, ndim: int, is_complex: bool = False) -> Array:
        """Acts like `asarray`, and adds a batch axis if the array has only `ndim` axes."""

    def read(self, numbers: Array, size: int) -> np.ndarray:
        """Downloads a number per problem, as a vector of length `size`."""

    def take(self, tree: Tree, members: np.ndarray) -> Tree:
        """Returns the given problems of a batch. Shared arrays stay shared."""

    def gather(self, pieces: Sequence[tuple[np.ndarray, Tree]]) -> Tree:
        """Makes one batch of (members, tree) pairs that cover it. A later pair takes precedence."""

    def overwritten(self, whole: Tree, size: int, members: np.ndarray, part: Tree) -> Tree:
        """Replaces these problems in a batch of `size`. It may change the arrays of `whole`."""

    def join(self, arrays: Sequence[Array], axis: int = 1) -> Array:
        """Concatenates along an axis other than the batch's. Some arrays may be shared."""

    def cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Keeps a constant on the device. It must depend on nothing but the key."""

    def spread(self, array: Array, size: int) -> Array: ...
    def upload(self, host: np.ndarray) -> Array: ...
    def download(self, array: Array) -> np.ndarray: ...


class SchurTerm(NamedTuple):
    """Re tr(A_i P A_j Q), summed over some of a pattern's blocks.

    In a block of order above 1, the pattern must list its pieces by falling position in the factor.
    """

    pattern: Pattern
    is_counted: np.ndarray  # a flag for each block
    values: Array
    p: Array
    q: Array


class SparseFactorBackend(Backend, Protocol):
    """Adds sparse Newton systems. Only the CPU's kernels have these, and only inside a `call`."""

    def sparse_matrix(
        self, panels: Panels, terms: Sequence[SchurTerm], entries: Sequence[tuple[Any, Array]]
    ) -> Array:
        """Returns the sum of the terms and of `entries`, which are (distinct places, numbers)."""

    def sparse_factor(
        self, panels: Panels, matrix: Array, shift: Array, extra_diagonal: Array
    ) -> tuple[Array, Array]:
        """Returns a factor for `sparse_solve`, and the size of each pivot: NaN for a wrong sign.

        A pivot moves away from 0 by its extra, and by `shift` times the terms subtracted from it.
        """

    def sparse_solve(self, panels: Panels, factor: Array, vector: Array) -> Array:
        """Solves for the first unknowns, as many as `vector` has. The other right sides are 0."""

    def gathered(self, array: Array, places: np.ndarray) -> Array:
        """Returns these flattened entries of each problem's real array."""

"""The backend operations in plain array-API code: the reference for every tuned form.

An array's first axis is the batch, or has length 1 if the batch shares it. A number per problem
has shape (B, 1), and a stack of k blocks (B, k, m, m). No operation raises for numerical trouble:
the member at fault gets NaN.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import namespace_of, to_host
from ..pattern import Pattern
from ..trees import Array, Tree, map_arrays
from . import sparse
from .lanczos import LANCZOS_ORDER, lanczos_negativity

LIBRARY_FAILURES = (np.linalg.LinAlgError, RuntimeError)
# Above this order a triangular inverse is faster by halves, which are matrix products.
DIRECT_INVERSE_ORDER = 48
# Numbers in the scaled constraints that one pass of the dense Schur build holds, per problem.
SCHUR_SLAB = 1 << 23
# Below this, a full step stays well inside the cone, so the kernels do not look for the digits.
LEAST_NEGATIVITY = 0.9


class Backend:
    """Batched linear algebra on one array-API namespace and device."""

    burst = 1  # iterations between two looks at which problems have finished
    reads_are_free = True  # whether Python can branch on an array without stalling a device
    is_extended = False  # whether the arithmetic within a `call` is double-double

    def __init__(self, xp: Any, name: str, device: Any = None) -> None:
        self.xp, self.name, self.device = xp, name, device
        self._cache: dict[Hashable, Any] = {}

    # Moving data

    def upload(self, host: np.ndarray) -> Array:
        return self.xp.asarray(host, device=self.device)

    def download(self, array: Array) -> np.ndarray:
        return to_host(array)

    def asarray(self, array: Array, is_complex: bool = False) -> Array:
        """Any of the caller's arrays, here and in double precision."""
        dtype = self.xp.complex128 if is_complex else self.xp.float64
        if not (self.xp is np and type(array) is np.ndarray) and not self.owns(array):
            array = self.upload(np.asarray(to_host(array), complex if is_complex else float))
        return array if array.dtype == dtype else self.xp.astype(array, dtype)

    def load(self, array: Array, ndim: int, is_complex: bool = False) -> Array:
        """Like `asarray`, and with a batch axis, given the number of axes of one problem's."""
        loaded = self.asarray(array, is_complex)
        return loaded if array.ndim > ndim else loaded[None, ...]

    def owns(self, array: Array) -> bool:
        return namespace_of(array) is self.xp and getattr(array, "device", None) == self.device

    def activated(self) -> AbstractContextManager[Any]:
        """The context in which this backend's arrays must be used."""
        return nullcontext()

    def cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def take(self, tree: Tree, members: np.ndarray) -> Tree:
        """The given members of a batch. Shared arrays stay shared."""
        index = self.upload(members)
        return map_arrays(lambda a: a if a.shape[0] == 1 else self.xp.take(a, index, axis=0), tree)

    def gather(self, pieces: Sequence[tuple[np.ndarray, Tree]]) -> Tree:
        """One batch from (members, tree) pairs that cover it. A later pair overrides an earlier."""
        if len(pieces) == 1:
            return pieces[0][1]
        members = np.concatenate([members for members, _ in pieces])
        source = np.empty(members.max() + 1, np.int64)
        source[members] = np.arange(len(members))

        def concatenate(*arrays: Array) -> Array:
            spread = [self.spread(a, len(m)) for a, (m, _) in zip(arrays, pieces, strict=True)]
            return self.xp.concat(spread, axis=0)

        return self.take(map_arrays(concatenate, *(tree for _, tree in pieces)), source)

    def overwritten(self, whole: Tree, size: int, members: np.ndarray, part: Tree) -> Tree:
        """A batch of `size` with these members replaced. It may change the arrays of `whole`."""
        if self.xp is not np:
            return self.gather([(np.arange(size), whole), (members, part)])

        def write(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            is_own = len(old) == size > 1 and old.flags.owndata  # and no cached constant
            result = old if is_own else np.array(self.spread(old, size))
            result[members] = new
            return result

        return map_arrays(write, whole, part)

    def read(self, numbers: Array, size: int) -> np.ndarray:
        """A number per problem, as a host vector of length `size`."""
        host = self.download(numbers)[:, 0]
        return host if len(host) == size else np.repeat(host, size)

    def spread(self, array: Array, size: int) -> Array:
        if array.shape[0] == size:
            return array
        return self.xp.broadcast_to(array, (size, *array.shape[1:]))

    def join(self, arrays: Sequence[Array], axis: int = 1) -> Array:
        """Concatenates along an axis other than the batch's, whether or not the arrays share it."""
        if len(arrays) == 1:
            return arrays[0]
        size = max(a.shape[0] for a in arrays)
        return self.xp.concat([self.spread(a, size) for a in arrays], axis=axis)

    # Control

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """function(backend, *arguments). A backend with kernels runs it as one program."""
        return function(self, *arguments)

    @property
    def rounding(self) -> float:
        """The relative error of one operation."""
        return 1e-32 if self.is_extended else 1e-16

    def extended(self, size: int) -> "Backend | None":
        """A backend on the same arrays that computes in double-double, for so many problems."""
        return None

    def for_later(self, tree: Any) -> Any:
        """Results of a `call` in a form that keeps all their digits for `recalled` in another."""
        return tree

    def recalled(self, kept: Any) -> Any:
        return kept

    def only_if(self, needed: Array, tree: Tree) -> Tree:
        """Marks results of a `call` that are read only for the problems where `needed` holds."""
        return tree

    def select(self, mask: Array, chosen: Tree, other: Tree) -> Tree:
        """Per problem, `chosen` where `mask` holds and `other` elsewhere."""

        def pick(a: Array, b: Array) -> Array:
            if a is b:
                return a
            return self.xp.where(self.xp.reshape(mask, (-1,) + (1,) * (a.ndim - 1)), a, b)

        return map_arrays(pick, chosen, other)

    def while_loop(
        self,
        condition: Callable[[Tree], Array],
        body: Callable[[Tree], Tree],
        carry: Tree,
        limit: int,
    ) -> Tree:
        """Per problem: carry = body(carry) while the condition holds, at most `limit` times."""
        for _ in range(limit):
            active = condition(carry)
            if self.reads_are_free and not bool(self.xp.any(active)):
                break
            everyone = self.reads_are_free and bool(self.xp.all(active))
            carry = body(carry) if everyone else self.select(active, body(carry), carry)
        return carry

    def retry(
        self,
        attempt: Callable[[Any], tuple[Tree, Array]],
        adjust: Callable[[Any], Any],
        setting: Any,
        limit: int,
    ) -> Tree:
        """The result of attempt(setting), which also says where it failed.

        There the setting is adjusted and the attempt made again, at most `limit` times.
        """

        def tried(setting: Any) -> tuple[Any, ...]:
            return *attempt(setting), setting

        return self.while_loop(
            lambda last: last[1], lambda last: tried(adjust(last[2])), tried(setting), limit
        )[0]

    def alternate(
        self,
        look: Callable[[Any, Any], Any],
        goes_on: Callable[[Any], Array],
        advance: Callable[[Any], Any],
        pair: tuple[Any, Any],
        limit: Any,
        is_seen: bool,
    ) -> tuple[Any, Any]:
        """Per problem, from (seen, state): seen = look(seen, state), unless the state `is_seen`.

        Then while goes_on(seen), at most `limit` times: state = advance(state), and look again.
        The state that is returned means nothing for the problems that do not go on.
        """

        def once(last: tuple[Any, Any]) -> tuple[Any, Any]:
            state = advance(last[1])
            return look(last[0], state), state

        first = pair if is_seen else (look(*pair), pair[1])
        return self.while_loop(lambda last: goes_on(last[0]), once, first, int(limit))

    def when(self, mask: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Like `select`, but skips the computation if no problem needs it."""
        return self.while_loop(lambda _: mask, lambda _: compute(), otherwise, 1)

    # Small conveniences

    def is_complex(self, array: Array) -> bool:
        return bool(array.dtype == self.xp.complex128)

    def real(self, array: Array) -> Array:
        return self.xp.real(array) if self.is_complex(array) else array

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.is_complex(array) else array

    def squared(self, array: Array) -> Array:
        """The squared modulus of each entry."""
        return self.real(self.conj(array) * array)

    def modulus(self, array: Array) -> Array:
        return self.xp.sqrt(self.squared(array)) if self.is_complex(array) else self.xp.abs(array)

    def positive(self, array: Array, otherwise: Array | float = 1.0) -> Array:
        return self.xp.where(array > 0, array, otherwise)

    def flat(self, array: Array) -> Array:
        return self.xp.reshape(array, (array.shape[0], math.prod(array.shape[1:])))

    def constant(self, value: float, width: int = 1) -> Array:
        """A shared vector of equal numbers."""
        return self.cached((value, width), lambda: self.upload(np.full((1, width), float(value))))

    def indicator(self, mask: Array) -> Array:
        return self.xp.where(mask, self.constant(1), 0.0)

    def identity(self, like: Array) -> Array:
        """One identity matrix that broadcasts against `like`."""
        order, dtype = like.shape[-1], complex if self.is_complex(like) else float
        shape = (1,) * (like.ndim - 2) + (order, order)
        return self.cached(
            (shape, dtype), lambda: self.upload(np.eye(order, dtype=dtype).reshape(shape))
        )

    def diagonal(self, matrices: Array) -> Array:
        order = matrices.shape[-1]
        rows = self.xp.reshape(matrices, (*matrices.shape[:-2], order * order))
        return self.real(rows[..., :: order + 1])

    def total(self, array: Array) -> Array:
        return self.xp.sum(self.flat(array), axis=-1, keepdims=True)

    def largest(self, array: Array) -> Array:
        return self.xp.max(self.flat(array), axis=-1, keepdims=True)

    def dot(self, a: Array, b: Array) -> Array:
        """Re <a, b> over every axis but the batch."""
        return self.total(self.real(self.conj(a) * b))

    def block_dot(self, a: Array, b: Array) -> Array:
        """Re <a, b> over the last two axes."""
        return self.xp.sum(self.real(self.conj(a) * b), axis=(-2, -1))

    # Products

    def adjoint(self, matrices: Array) -> Array:
        return self.conj(matrices.mT)

    def hermitian(self, matrices: Array) -> Array:
        return (matrices + self.adjoint(matrices)) * 0.5

    def multiply(self, a: Array, b: Array) -> Array:
        return a * b if a.shape[-1] == 1 else a @ b

    def product(self, *factors: Array) -> Array:
        """From the right, since a kernel looks for zeros in its left factor."""
        return reduce(lambda right, left: self.multiply(left, right), reversed(factors))

    def matvec(self, matrix: Array, vector: Array) -> Array:
        return self.multiply(matrix, vector[:, :, None])[:, :, 0]

    def pairings(self, left: Array, right: Array) -> Array:
        """The matrix of Re <left_i, right_j>, for two families of shape (B, n, ...)."""
        return self.real(self.multiply(self._rows(left), self.adjoint(self._rows(right))))

    def sandwich(self, left: Array, matrices: Array, right: Array) -> Array:
        """The Hermitian part of left @ matrices @ right."""
        return self.hermitian(self.product(left, matrices, right))

    def rescaled_square(self, matrices: Array, rows: Array) -> Array:
        """The squared norm of Diag(rows) @ matrices @ Diag(rows), for Hermitian `matrices`."""
        rescaled = matrices * (rows[..., :, None] * rows[..., None, :])
        return self.dot(rescaled, rescaled)

    def balanced_rows(self, energy: Array, imbalance: float, rounds: int) -> Array:
        """r such that the rows of r_i r_j energy_ij sum to 1 on average.

        It starts from the diagonal. So many rounds of Ruiz's iteration then lower the rows that sum
        to more than `imbalance` for each column.
        """
        xp, order = self.xp, energy.shape[-1]

        def weighted_sums(r: Array) -> Array:
            return self.multiply(energy, r[..., None])[..., 0]

        diagonal = self.diagonal(energy)
        r = xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), 0.0)
        r = self.positive(r, 1 / self.positive(weighted_sums(r)))
        for _ in range(rounds):
            r = r / xp.sqrt(xp.maximum(r * weighted_sums(r) * (1 / (imbalance * order)), 1.0))
        mean = xp.sum(r * weighted_sums(r), axis=-1, keepdims=True) * (1 / order)
        return r / xp.sqrt(self.positive(mean))

    def congruence(self, lower: Array, matrices: Array) -> Array:
        """lower @ matrices @ lower', for lower triangular `lower` and Hermitian `matrices`."""
        return self.hermitian(self.multiply(self.multiply(lower, matrices), self.adjoint(lower)))

    def lower_gram(self, lower: Array) -> Array:
        """lower' @ lower: the inverse of a block, given the inverse of its Cholesky factor."""
        return self.hermitian(self.multiply(self.adjoint(lower), lower))

    # Factors

    def library(self, name: str, matrices: Array) -> Any:
        """A routine of xp.linalg, on a stack."""
        return getattr(self.xp.linalg, name)(matrices)

    def cholesky(self, matrices: Array) -> Array:
        """Lower factors. A member that is not positive definite gets NaN in its last pivot."""
        xp = self.xp
        try:
            small = matrices.shape[-1] == 1
            lower = (
                self._cholesky_by_columns(matrices) if small else self.library("cholesky", matrices)
            )
        except LIBRARY_FAILURES:
            if math.prod(matrices.shape[:-2]) == 1:
                return matrices * math.nan
            lower = self._cholesky_by_columns(matrices)
        # CuPy reports no failure and may leave finite numbers, so test what came back.
        wanted = self.diagonal(matrices)
        found = xp.sum(self.real(self.conj(lower) * lower), axis=-1)
        sound = (self.diagonal(lower) > 0) & (xp.abs(found - wanted) < 1e-9 * wanted)
        return xp.where(xp.all(sound, axis=-1)[..., None, None], lower, math.nan)

    def _cholesky_by_columns(self, matrices: Array) -> Array:
        """For a stack in which some member fails, where the library would raise for all."""
        xp, rest, columns = self.xp, matrices, []
        for j in range(matrices.shape[-1]):
            pivot = self.real(rest[..., :1, :1])
            column = rest[..., :1] / xp.sqrt(xp.where(pivot > 0, pivot, math.nan))
            columns.append(xp.concat([xp.zeros_like(matrices[..., :j, :1]), column], axis=-2))
            if rest.shape[-1] > 1:
                below = column[..., 1:, :]
                rest = rest[..., 1:, 1:] - below * self.adjoint(below)
        return xp.concat(columns, axis=-1)

    def _guarded(self, matrices: Array, usable: Array) -> tuple[Array, Array]:
        """The matrices with unusable ones replaced, and a factor (1 or NaN) that marks results."""
        usable = usable[..., None, None]
        mark = self.xp.where(usable, self.constant(1), math.nan)
        return self.xp.where(usable, matrices, self.identity(matrices)), mark

    def _finite(self, matrices: Array) -> Array:
        return self.xp.all(self.xp.isfinite(matrices), axis=(-2, -1))

    def invert_lower(self, lower: Array) -> Array:
        xp, order = self.xp, lower.shape[-1]
        if order == 1:
            return 1 / lower
        if order <= DIRECT_INVERSE_ORDER:
            safe, mark = self._guarded(lower, xp.all(self.diagonal(lower) > 0, axis=-1))
            # On an upper triangle, elimination never pivots, and so keeps the zeros exact.
            return self.library("inv", safe.mT).mT * mark
        half = order // 2
        top = self.invert_lower(lower[..., :half, :half])
        bottom = self.invert_lower(lower[..., half:, half:])
        corner = -(bottom @ (lower[..., half:, :half] @ top))
        upper_rows = xp.concat([top, xp.zeros_like(corner.mT)], axis=-1)
        return xp.concat([upper_rows, xp.concat([corner, bottom], axis=-1)], axis=-2)

    def factor(self, matrix: Array, extra_diagonal: Array) -> tuple[Array, Array]:
        """Something for `solve_factored`, and the Cholesky pivots, of a (B, n, n) matrix."""
        lower = self.cholesky(matrix + self.identity(matrix) * extra_diagonal[:, :, None])
        return self.invert_lower(lower), self.diagonal(lower)

    def solve_factored(self, factor: Array, vector: Array) -> Array:
        return ((factor @ vector[:, :, None]).mT @ factor)[:, 0, :]

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        """matrices^-1 @ right_sides by Gaussian elimination, for any square matrices."""
        xp = self.xp
        size = max(matrices.shape[0], right_sides.shape[0])
        matrices, right_sides = self.spread(matrices, size), self.spread(right_sides, size)
        safe, mark = self._guarded(matrices, self._finite(matrices))
        safe, singular = self._guarded(safe, xp.isfinite(xp.linalg.slogdet(safe)[1]))
        return xp.linalg.solve(safe, right_sides) * (mark * singular)

    # Spectra

    def eigenvalues(self, matrices: Array) -> Array:
        """In no particular order."""
        if matrices.shape[-1] == 1:
            return self.real(matrices[..., 0])
        safe, mark = self._guarded(matrices, self._finite(matrices))
        return self.library("eigvalsh", safe) * mark[..., 0]

    def eigenvectors(self, matrices: Array) -> tuple[Array, Array]:
        """Eigenvalues in no particular order, and their vectors in columns."""
        safe, mark = self._guarded(matrices, self._finite(matrices))
        values, vectors = self.library("eigh", safe)
        return values * mark[..., 0], vectors

    def negativity(self, stack: Array) -> Array:
        """max(0, -smallest eigenvalue) over a problem's stack."""
        return self.xp.maximum(self.largest(-self.eigenvalues(stack)), 0.0)

    def relative_negativity(self, lower: Array, stack: Array) -> Array:
        """An estimate, meant to err high, of the negativity of congruence(lower, stack).

        It is at least LEAST_NEGATIVITY.
        """
        if stack.shape[-1] >= LANCZOS_ORDER:
            return self.xp.maximum(lanczos_negativity(self, lower, stack), LEAST_NEGATIVITY)
        return self.xp.maximum(self.negativity(self.congruence(lower, stack)), LEAST_NEGATIVITY)

    def relative_radius(self, lower: Array, stack: Array, centre: float) -> Array:
        """A bound on how far from `centre` an eigenvalue of congruence(lower, stack) is.

        It is from the mean and the variance of the squared distances (Wolkowicz and Styan, 1980).
        """
        xp, order, identity = self.xp, stack.shape[-1], self.identity(stack)
        shifted = self.congruence(lower, stack) - identity * centre
        squares = self.multiply(shifted, shifted)
        mean = xp.sum(self.diagonal(squares), axis=-1) * (1 / order)
        deviations = squares - identity * mean[..., None, None]
        spread = xp.sqrt(self.block_dot(deviations, deviations) * ((order - 1) / order))
        return xp.sqrt(self.largest(mean + spread))

    # Dense constraints, given as parts of shape (B, n, k, m, m)

    def merge_dense(self, parts: Sequence[Array]) -> tuple[Array, ...]:
        """Done once for a chunk, so that `bind_dense` is cheap."""
        return (self.join(parts, axis=2),)

    def bind_dense(self, parts: Sequence[Array]) -> Any:
        """The constraints in the form that the other dense operations take."""
        return self.join(parts, axis=2)

    def dense_matrices(self, dense: Any) -> Array:
        return dense

    def dense_squared(self, dense: Any) -> Any:
        """Constraints with the squared modulus of every entry."""
        return self.squared(dense)

    def dense_mapped(self, dense: Any, function: Callable[[Array], Array]) -> Any:
        """Real constraints with an elementwise function, which keeps 0, of every entry."""
        return function(dense)

    def _rows(self, array: Array) -> Array:
        return self.xp.reshape(array, (*array.shape[:2], math.prod(array.shape[2:])))

    def dense_combine(self, dense: Any, x: Array) -> Array:
        flat = self.multiply(self.xp.astype(x, dense.dtype)[:, None, :], self._rows(dense))
        return self.xp.reshape(flat, (flat.shape[0], *dense.shape[2:]))

    def dense_inner(self, dense: Any, stack: Array) -> Array:
        column = self.conj(self.flat(stack))[:, :, None]
        return self.real(self.multiply(self._rows(dense), column))[:, :, 0]

    def dense_schur(self, dense: Any, left: Array, right: Array | None) -> Array:
        """Re <L A_i R, L A_j R> for lower triangular L and R. No `right` means L'."""
        right = self.adjoint(left) if right is None else right
        _, n, blocks, order, _ = dense.shape
        width, schur = max(1, SCHUR_SLAB // (n * order * order)), 0
        for first in range(0, blocks, width):
            some = slice(first, min(blocks, first + width))
            half = self.multiply(left[:, None, some, ...], dense[:, :, some, ...])
            rows = self._rows(self.multiply(half, right[:, None, some, ...]))
            schur = schur + self.real(self.multiply(rows, self.adjoint(rows)))
        return schur

    # Sparse constraints: a pattern, and its values of shape (B, entries)

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array:
        return sparse.combine(self, pattern, values, x)

    def sparse_inner(self, pattern: Pattern, values: Array, stack: Array) -> Array:
        return sparse.inner(self, pattern, values, stack)

    def sparse_squared(self, pattern: Pattern, values: Array) -> Array:
        """The values of the constraints with the squared modulus of every entry."""
        return self.squared(values) * self.upload(pattern.multiplicity)

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        """Re tr(A_i P A_j Q)"""
        return sparse.schur(self, pattern, values, p, q)

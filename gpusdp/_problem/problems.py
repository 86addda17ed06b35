"""The two forms in which a caller poses problems."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Protocol, Self

import scipy.sparse as sp

from gpusdp._backend.arrays import densified, is_jax_tracer
from gpusdp._backend.sparse.coordinates import canonical

from .building import build_form
from .cone_types import Marker
from .form import Block, Form
from .result import Numbers
from .validation import BatchIndex, batch_index


class Shaped(Protocol):
    """An array of any library, dense or sparse."""

    @property
    def shape(self) -> Any: ...


class Convertible(Protocol):
    """An object that NumPy can convert to an array."""

    def __array__(self) -> Any: ...


ArrayInput = Shaped | Convertible | Sequence[Any]
BlocksInput = ArrayInput | Marker  # one block, or a list with an entry for each block


def _described(block: Block) -> str:
    if (cone := block.cone).couples_entries:
        count = block.order // cone.length
        name = f"{cone.name} {[*cone.parameters]}" if cone.parameters else cone.name
        return f"{name} of {f'{count} times ' * (count > 1)}{cone.length} rows"
    kind = "diagonal " if block.is_vector else "complex " if block.is_complex else ""
    return f"{kind}of order {block.order}"


class Problem:
    """The base of `LMIProblem` and `StandardProblem`, which hold their data in a `Form`."""

    _form: Form
    _originals: Mapping[int, Any] = MappingProxyType({})  # see `Originals` in building.py

    @classmethod
    def _from_form(cls, form: Form) -> Self:
        problem = cls.__new__(cls)
        problem._form = form
        return problem

    def _concrete(self) -> Form:
        """Returns the form, and raises if JAX is tracing it, since it then has no values."""
        if self._originals and any(map(is_jax_tracer, self._originals.values())):
            raise TypeError("this problem has arrays that JAX is tracing; use gpusdp.jax.solve")
        return self._form

    def _with_arrays(self, arrays: list[Any]) -> Self:
        """Returns this problem with other arrays, in `Form.arrays`' order, and checks them."""
        form = self._form.with_arrays(arrays, None)
        constants, A = (
            [b.marked() for b in form.blocks],
            [b.coefficients.array for b in form.blocks],
        )
        checked, _ = build_form(form.standard, form.c, constants, A, form.E, form.f)
        return self._from_form(checked)._reporting(form.offset, form.maximize)

    def _with_stored_zeros(self) -> Form:
        """Returns the form with the explicit zeros of the caller's sparse arrays restored."""
        arrays = [array for array, _ in self._form.arrays()]
        for place, given in self._originals.items():
            if sp.issparse(given):
                arrays[place] = canonical(given, keeps_zeros=True)
        return self._form.with_arrays(arrays, self._form.batch)

    def _reporting(self, offset: float, maximize: bool) -> Self:
        """Returns this problem with a file's constant term and sense of the objective."""
        return self._from_form(self._form._replace(offset=offset, maximize=maximize))

    def _constants(self) -> list[Any]:
        return [b.marked() if b.cone.couples_entries else b.constant for b in self._form.blocks]

    def __getstate__(self) -> dict[str, Any]:
        """Returns plain containers, so that a pickle does not depend on private classes."""
        form = self._concrete()
        return {"form": form._asdict() | {"blocks": [block.stored() for block in form.blocks]}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_form" in state:  # the first release stored the form itself; see _pickles.py
            self._form = state["_form"]
        else:
            blocks = tuple(Block.from_stored(*block) for block in state["form"]["blocks"])
            self._form = Form(**state["form"] | {"blocks": blocks})

    @property
    def A(self) -> list[Numbers]:
        """The constraint matrices, block by block. A sparse block is a SciPy coo_array."""
        return [block.coefficients.array for block in self._form.blocks]

    @property
    def batch_size(self) -> int | None:
        """The length of the batch axis, or None if no array has one."""
        return self._form.batch

    @property
    def maximize(self) -> bool:
        """Whether the problem's file asks for a maximum. The costs are then the file's, negated."""
        return self._form.maximize

    @property
    def offset(self) -> float:
        """The constant term of the objective in the problem's file. Results include it."""
        return self._form.offset

    def __getitem__(self, members: BatchIndex) -> Self:
        """Returns one member of the batch, or a smaller batch by a slice, indices or a mask.

        An integer or a slice does not copy the arrays.
        """
        if self._form.batch is None:
            raise TypeError("this problem has no batch axis to index")
        index = batch_index(members, self._form.batch)
        some = self._from_form(self._form.members(index))
        ndims = [n for _, n in self._form.arrays()]
        some._originals = {
            place: array[index, ...] if array.ndim > ndims[place] else array
            for place, array in self._originals.items()
        }
        return some

    def __iter__(self) -> Iterator[Self]:
        """Yields each member of the batch."""
        if self._form.batch is None:
            raise TypeError("this problem has no batch axis to iterate over")
        return (self[k] for k in range(self._form.batch))

    def __repr__(self) -> str:
        form = self._form
        kinds = Counter(map(_described, form.blocks))
        parts = [] if form.batch is None else [f"batch of {form.batch}"]
        parts.append(f"{form.n} {'constraints' if form.standard else 'variables'}")
        if form.f is not None:
            parts.append(
                f"{form.f.shape[-1]} {'free variables' if form.standard else 'equalities'}"
            )
        parts.append("blocks: " + (", ".join(f"{k} {kind}" for kind, k in kinds.items()) or "none"))
        return f"<{type(self).__name__}: {'; '.join(parts)}>"


class LMIProblem(Problem):
    """A semidefinite program in the form of linear matrix inequalities, or a batch of them.

    The problem is::

        minimise    c.x
        subject to  S[j] = A0[j] + sum_i x[i] A[j][i] >= 0    for each block j
                    E x = f

    A matrix block must be positive semidefinite. A vector block must be nonnegative, unless
    ``A0[j]`` is marked as `SecondOrder` or `Exponential`. Any array may have a leading batch axis,
    written [B,] below. An array without it is shared by the whole batch. The constructor validates
    the arrays and keeps references to them. They are never modified.

    Parameters
    ----------
    c : array_like of shape ([B,] n)
        The costs.
    A0 : list of array_like
        The constant term of each block: a symmetric or Hermitian matrix of shape ([B,] m, m), or a
        vector of shape ([B,] m). A single block may be an array that is not in a list. In a
        nonnegative block, an entry ``inf`` means that there is no bound.
    A : list of array_like
        The coefficients of each block, of shape ([B,] n, m, m), or ([B,] n, m) for a vector block.
        A shared ``A[j]`` may be SciPy sparse: a list of n matrices, or one array of shape
        (n, m, m), (n, m * m) or, for a vector block, (n, m).
    E : array_like of shape ([B,] p, n), optional
        The coefficients of the equalities. A shared `E` may be SciPy sparse.
    f : array_like of shape ([B,] p), optional
        The right-hand side of the equalities. It is required if `E` is given.

    Raises
    ------
    ValueError, TypeError
        If the shapes disagree, a matrix is not Hermitian, or an entry is not a valid number. The
        message names the array, block, batch index and entry at fault.

    See Also
    --------
    StandardProblem : The form whose variables are matrices.

    Examples
    --------
    The largest eigenvalue of M is the least x for which x I - M is positive semidefinite:

    >>> M = np.array([[[2, 1], [1, 2]], [[5, 0], [0, 1]]])
    >>> problem = gpusdp.LMIProblem([1], -M, np.eye(2)[None])
    >>> problem
    <LMIProblem: batch of 2; 1 variables; blocks: 1 of order 2>
    >>> gpusdp.solve(problem).objective.round(6).tolist()
    [3.0, 5.0]

    The properties return the data, and an index selects members of the batch:

    >>> problem.batch_size, problem.c.shape, problem.A0[0].shape, problem.A[0].shape
    (2, (1,), (2, 2, 2), (1, 2, 2))
    >>> problem.E, problem.f, problem.maximize, problem.offset
    (None, None, False, 0.0)
    >>> problem[1]
    <LMIProblem: 1 variables; blocks: 1 of order 2>
    """

    def __init__(
        self,
        c: ArrayInput,
        A0: BlocksInput,
        A: BlocksInput,
        E: ArrayInput | None = None,
        f: ArrayInput | None = None,
    ) -> None:
        self._form, self._originals = build_form(False, c, A0, A, E, f)

    @property
    def c(self) -> Numbers:
        """The costs, of shape ([B,] n)."""
        return self._form.c

    @property
    def A0(self) -> list[Numbers]:
        """The constant term of each block. A second-order or exponential one keeps its marker."""
        return self._constants()

    @property
    def E(self) -> Numbers:
        """The equalities' coefficients, or None. The array is dense even if it was given sparse."""
        return densified(self._form.E)

    @property
    def f(self) -> Numbers:
        """The equalities' right-hand side, of shape ([B,] p), or None."""
        return self._form.f


class StandardProblem(Problem):
    """A semidefinite program in the standard form, or a batch of them.

    The problem is::

        minimise    sum_j C[j].X[j] + g.u
        subject to  sum_j A[j][i].X[j] + (F u)[i] = b[i]    for each constraint i
                    X[j] >= 0                               for each block j

    The variables u are free, and optional. Blocks, cones, batch axes and sparse input are as in
    `LMIProblem`, with `C` and `b` in the places of `A0` and `c`.

    Parameters
    ----------
    C : list of array_like
        The costs of each block: a symmetric or Hermitian matrix of shape ([B,] m, m), or a vector
        of shape ([B,] m). A single block may be an array that is not in a list. In a nonnegative
        block, an entry ``inf`` fixes that entry of X at 0.
    A : list of array_like
        The coefficients of each block, of shape ([B,] n, m, m), or ([B,] n, m) for a vector block.
    b : array_like of shape ([B,] n)
        The right-hand side of the constraints.
    F : array_like of shape ([B,] n, p), optional
        The coefficients of the free variables. A shared `F` may be SciPy sparse.
    g : array_like of shape ([B,] p), optional
        The costs of the free variables. It is required if `F` is given.

    Raises
    ------
    ValueError, TypeError
        If the shapes disagree, a matrix is not Hermitian, or an entry is not a valid number. The
        message names the array, block, batch index and entry at fault.

    See Also
    --------
    LMIProblem : The form whose variables are a vector.

    Examples
    --------
    The smallest eigenvalue of C is the least C.X subject to trace X = 1:

    >>> problem = gpusdp.StandardProblem(np.array([[2, 1], [1, 2]]), np.eye(2)[None], [1])
    >>> result = gpusdp.solve(problem)
    >>> round(float(result.objective), 6), result.X[0].round(3).tolist()
    (1.0, [[0.5, -0.5], [-0.5, 0.5]])
    >>> problem.C[0].shape, problem.A[0].shape, problem.b.shape, problem.F, problem.g
    ((2, 2), (1, 2, 2), (1,), None, None)
    """

    def __init__(
        self,
        C: BlocksInput,
        A: BlocksInput,
        b: ArrayInput,
        F: ArrayInput | None = None,
        g: ArrayInput | None = None,
    ) -> None:
        self._form, self._originals = build_form(True, b, C, A, F, g)

    @property
    def b(self) -> Numbers:
        """The constraints' right-hand side, of shape ([B,] n)."""
        return self._form.c

    @property
    def C(self) -> list[Numbers]:
        """The costs of each block. A second-order or exponential one keeps its marker."""
        return self._constants()

    @property
    def F(self) -> Numbers:
        """The free variables' coefficients, or None. The array is dense even if given sparse."""
        return densified(self._form.E)

    @property
    def g(self) -> Numbers:
        """The free variables' costs, of shape ([B,] p), or None."""
        return self._form.f

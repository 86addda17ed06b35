"""The two forms in which a caller poses problems."""

from collections import Counter
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Protocol, Self, SupportsIndex, cast

import scipy.sparse as sp

from gpusdp._backend.arrays import densified, is_traced
from gpusdp._backend.sparse.coordinates import canonical

from .building import build_form
from .cone_types import Marker
from .form import Block, Form
from .result import Numbers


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
        return f"{cone.name} of {f'{count} times ' * (count > 1)}{cone.length} rows"
    kind = "diagonal " if block.is_vector else "complex " if block.is_complex else ""
    return f"{kind}of order {block.order}"


class Problem:
    """What both forms have in common."""

    _form: Form
    _originals: Mapping[int, Any] = MappingProxyType({})  # see `Originals`

    @classmethod
    def _from_form(cls, form: Form) -> Self:
        problem = cls.__new__(cls)
        problem._form = form
        return problem

    def _concrete(self) -> Form:
        """The form, for work on its numbers."""
        if self._originals and any(map(is_traced, self._originals.values())):
            raise TypeError("this problem has arrays that JAX is tracing; use gpusdp.jax.solve")
        return self._form

    def _with_arrays(self, arrays: list[Any]) -> Self:
        """A like problem from other arrays, in the order of `Form.arrays`. They are checked."""
        form = self._form.with_arrays(arrays, None)
        constants, A = (
            [b.marked() for b in form.blocks],
            [b.coefficients.array for b in form.blocks],
        )
        checked, _ = build_form(form.standard, form.c, constants, A, form.E, form.f)
        return self._from_form(checked)._reporting(form.offset, form.maximize)

    def _with_stored_zeros(self) -> Form:
        """Its sparse arrays have an entry wherever the caller's have."""
        arrays = [array for array, _ in self._form.arrays()]
        for place, given in self._originals.items():
            if sp.issparse(given):
                arrays[place] = canonical(given, keeps_zeros=True)
        return self._form.with_arrays(arrays, self._form.batch)

    def _reporting(self, offset: float, maximize: bool) -> Self:
        return self._from_form(self._form._replace(offset=offset, maximize=maximize))

    def _constants(self) -> list[Any]:
        return [b.marked() if b.cone.couples_entries else b.constant for b in self._form.blocks]

    def __getstate__(self) -> dict[str, Any]:
        """Plain containers, so that a pickle does not depend on the package's private classes."""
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
        """Whether its file asked for a maximum. The costs are then the negatives of the file's."""
        return self._form.maximize

    @property
    def offset(self) -> float:
        """The constant in its file's objective, which results report as the file poses it."""
        return self._form.offset

    def __getitem__(self, members: SupportsIndex | slice) -> Self:
        """One problem of the batch, or a smaller batch, without a copy."""
        if self._form.batch is None:
            raise TypeError("this problem has no batch axis to index")
        some = self._from_form(self._form.members(cast("int | slice", members)))
        ndims = [n for _, n in self._form.arrays()]
        some._originals = {
            place: array[members, ...] if array.ndim > ndims[place] else array
            for place, array in self._originals.items()
        }
        return some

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
    """Minimise c.x subject to A0[j] + sum_i x[i] A[j][i] >= 0 for each block j, and E x = f.

    Shapes: c ([B,] n); A0[j] ([B,] m, m) and A[j] ([B,] n, m, m), or ([B,] m) and ([B,] n, m) for
    a vector block; E ([B,] p, n); f ([B,] p). An array without the batch axis B is shared. A[j]
    may also be a list of n SciPy sparse matrices, and a shared E one such matrix. The arrays are
    checked here, and not copied.

    A vector block is nonnegative, unless A0[j] is marked as `SecondOrder` or `Exponential`. In a
    nonnegative block, an entry +inf of A0[j] is no bound.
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
        return self._form.c

    @property
    def A0(self) -> list[Numbers]:
        """A second-order or an exponential block keeps its mark."""
        return self._constants()

    @property
    def E(self) -> Numbers:
        """A dense array, also where the problem holds a sparse one."""
        return densified(self._form.E)

    @property
    def f(self) -> Numbers:
        return self._form.f


class StandardProblem(Problem):
    """Minimise sum_j C[j].X[j] + g.u subject to sum_j A[j][i].X[j] + (F u)[i] = b[i], X[j] >= 0.

    C, A and b are shaped like A0, A and c of an `LMIProblem`. The free variables u are optional:
    F is ([B,] n, p) and g is ([B,] p). An entry +inf in a diagonal C[j] holds that entry of X at 0.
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
        return self._form.c

    @property
    def C(self) -> list[Numbers]:
        """A second-order or an exponential block keeps its mark."""
        return self._constants()

    @property
    def F(self) -> Numbers:
        """A dense array, also where the problem holds a sparse one."""
        return densified(self._form.E)

    @property
    def g(self) -> Numbers:
        return self._form.f

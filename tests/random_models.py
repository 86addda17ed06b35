"""Random CVXPY models of the supported cones and atoms, and their optimality conditions.

Every model is bounded, and has a planted interior point for each of its parameters' values.
"""

import cvxpy as cp
import numpy as np

MEMBERS = 2
TOLERANCE = 2e-5  # of each condition, for data and solutions of size about 1


def _matrix(u):
    """A symmetric matrix that is definite wherever u is near its planted value."""
    return cp.bmat([[u[0] + 1, u[1] - 1], [u[1] - 1, u[2] + 1]])


def _wide(u):
    return cp.vstack([u, u[::-1] - 1])


def _perspective(u):
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    return cp.perspective(cp.square(x), s), [(x, u[0]), (s, u[1])]


# Convex functions of three positive numbers. Where CVXPY needs a variable for an argument, the
# function comes with pairs of such a variable and what it must equal.
ATOMS = {
    "abs": lambda u: cp.abs(u - 1.5),
    "cummax": cp.cummax,
    "dotsort": lambda u: cp.dotsort(u, [1.0, 2]),
    "entr": lambda u: -cp.entr(u),
    "exp": cp.exp,
    "geo_mean": lambda u: -cp.geo_mean(u),
    "harmonic_mean": lambda u: -cp.harmonic_mean(u),
    "huber": lambda u: cp.huber(u - 1, 0.5),
    "inv_pos": cp.inv_pos,
    "inv_prod": cp.inv_prod,
    "kl_div": lambda u: cp.kl_div(u[0], u[1]),
    "lambda_max": lambda u: cp.lambda_max(_matrix(u)),
    "lambda_min": lambda u: -cp.lambda_min(_matrix(u)),
    "lambda_sum_largest": lambda u: cp.lambda_sum_largest(_matrix(u), 1),
    "log": lambda u: -cp.log(u),
    "log1p": lambda u: -cp.log1p(u),
    "log_det": lambda u: -cp.log_det(_matrix(u)),
    "log_sum_exp": cp.log_sum_exp,
    "logistic": cp.logistic,
    "matrix_frac": lambda u: cp.matrix_frac(u[:2], _matrix(u)),
    "max": cp.max,
    "minimum": lambda u: -cp.minimum(u, 1.5),
    "modulus": lambda u: cp.abs(u[0] + 1j * u[1]),
    "norm1": lambda u: cp.norm1(u - 1.5),
    "norm2": cp.norm2,
    "norm_inf": cp.norm_inf,
    "norms": lambda u: cp.norm(_wide(u), axis=0),
    "nuclear": lambda u: cp.normNuc(_wide(u)),
    "perspective": _perspective,
    "pnorm": lambda u: cp.pnorm(u, 3),
    "power": lambda u: cp.power(u, 1.5),
    "quad_form": lambda u: cp.quad_form(u, np.eye(3) + 0.5),
    "quad_over_lin": lambda u: (cp.quad_over_lin(u[:2], y := cp.Variable()), [(y, u[2])]),
    "rel_entr": lambda u: cp.rel_entr(u[0], u[1]),
    "sigma_max": lambda u: cp.sigma_max(_wide(u)),
    "sqrt": lambda u: -cp.sqrt(u),
    "sum_largest": lambda u: cp.sum_largest(u, 2),
    "sum_squares": cp.sum_squares,
    "tr_inv": lambda u: cp.tr_inv(_matrix(u)),
    "xexp": lambda u: (cp.xexp(x := cp.Variable(nonneg=True)), [(x, u[0])]),
}
REAL_ONLY = {
    "harmonic_mean",
    "perspective",
    "xexp",
}  # CVXPY cannot compile these in a complex model


class RandomModel:
    """`problem`, and `values`, which has MEMBERS values for each of its parameters."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.values, self.constraints = {}, []
        # Successive seeds take turns among the atoms, so that a few dozen meet them all.
        names = [[*ATOMS][seed % len(ATOMS)], *rng.choice([*ATOMS], rng.integers(2))]
        self.may_be_complex = REAL_ONLY.isdisjoint(names)
        names = names if self.may_be_complex else [name for name in names if name != "modulus"]
        makers = [self._free, self._boxed, self._in_cone, self._definite, self._hermitian]
        shifts = [makers[k]() for k in rng.integers(len(makers), size=rng.integers(1, 4))]
        self.shift = cp.hstack(shifts)  # real, and 0 at the planted point
        cost = self._data(rng.standard_normal(self.shift.size), always=True) @ self.shift
        makers = [self._linear, self._equal, self._cones, self._exponential, self._semidefinite]
        for k in rng.integers(len(makers), size=rng.integers(4)):
            makers[k]()
        for name in names:
            atom = self._atom(name)
            if rng.random() < 0.5:
                cost = cost + cp.sum(atom)
            else:
                self.constraints.append(atom <= self._largest(atom) + rng.uniform(0.1, 0.4))
        objective = cp.Minimize(cost + 1) if rng.random() < 0.5 else cp.Maximize(1 - cost)
        self.problem = cp.Problem(objective, [*rng.permutation(np.array(self.constraints, object))])
        own = {parameter.id for parameter in self.problem.parameters()}
        self.values = {p: batch for p, batch in self.values.items() if p.id in own}

    def choose(self, member):
        for parameter, batch in self.values.items():
            parameter.value = batch[member]

    def _largest(self, expression):
        """Returns the expression's largest value over the members, at the planted point."""
        return np.max([self.choose(k) or expression.value for k in range(MEMBERS)], axis=0)

    def _parameter(self, batch, **attributes):
        parameter = cp.Parameter(batch.shape[1:], **attributes)
        self.values[parameter] = batch
        return parameter

    def _data(self, array, always=False):
        """Returns the array as a constant, or as a parameter with values near it."""
        if not always and self.rng.random() < 0.7:
            return cp.Constant(array)
        return self._parameter(array + self.rng.uniform(-0.01, 0.01, (MEMBERS, *np.shape(array))))

    def _bound(self, array):
        """Returns a bound with infinite entries, which may differ between the members."""
        batch = np.where(self.rng.random((MEMBERS, len(array))) < 0.4, np.inf, array)
        return self._parameter(batch) if self.rng.random() < 0.6 else batch[0]

    def _affine(self, *shape):
        size = int(np.prod(shape))
        matrix = self.rng.standard_normal((size, self.shift.size)) / np.sqrt(self.shift.size)
        return cp.reshape(self._data(matrix) @ self.shift, shape, order="F")

    def _planted(self, value, **attributes):
        variable = cp.Variable(np.shape(value), **attributes)
        variable.value = value
        return variable

    def _free(self):
        is_complex, point = (
            self.may_be_complex and self.rng.random() < 0.3,
            self.rng.standard_normal(3),
        )
        x = self._planted(point, complex=is_complex)
        self.constraints.append(cp.norm(x - point) <= self._data(1.0))
        return cp.hstack([cp.real(x) - point, cp.imag(x)]) if is_complex else x - point

    def _boxed(self):
        ones, kind = np.ones(self.rng.integers(2, 7)), self.rng.integers(3)
        if kind == 0:
            x = self._planted(ones, nonneg=True)
        elif kind == 1:
            x, bounded = (
                self._planted(ones),
                cp.Variable(len(ones), bounds=[0, self._bound(2 * ones)]),
            )
            self.constraints.append(x == bounded)  # a parameter times `bounded` would not be DPP
        else:
            x = self._planted(ones)
            self.constraints += [2 * x >= self._data(0 * ones), -x >= -self._bound(2 * ones)]
        self.constraints.append(cp.sum(x) <= len(ones) + 1)
        return x - 1

    def _in_cone(self):
        if self.rng.random() < 0.3:
            x = self._planted(point := np.array([-1.0, 1, 1]))
            self.constraints += [cp.ExpCone(x[0], x[1], x[2]), x[1] + x[2] - x[0] <= 4]
        else:
            x = self._planted(point := np.eye(self.rng.integers(2, 9))[0])
            self.constraints += [cp.SOC(x[0], x[1:]), x[0] <= 2]
        return x - point

    def _definite(self):
        order, kind = self.rng.integers(2, 9), self.rng.integers(3)
        unit, sign = np.eye(order), -1 if kind == 1 else 1
        X = self._planted(sign * unit, **{("PSD", "NSD", "symmetric")[kind]: True})
        if kind == 2:
            self.constraints.append(X >> self._data(0.2) * (unit + 1 / order))
        self.constraints.append(sign * cp.trace(X) <= order + 1)
        return cp.vec(X - sign * unit, order="F")

    def _hermitian(self):
        if not self.may_be_complex:
            return self._definite()
        unit = np.eye(self.rng.integers(2, 7))
        X = self._planted(unit, hermitian=True)
        self.constraints += [X >> 0, cp.real(cp.trace(X)) == len(unit)]
        return cp.vec(cp.vstack([cp.real(X) - unit, cp.imag(X)]), order="F")

    def _linear(self):
        kind = self.rng.integers(3)
        if kind == 0:
            self.constraints.append(self._affine(3) <= self._bound(self.rng.uniform(0.1, 0.3, 3)))
        elif kind == 1:
            self.constraints.append(self._affine(2, 2) >= self._data(np.full((2, 2), -0.2)))
        else:
            self.constraints.append(cp.NonNeg(self._affine(2) + 0.2))

    def _equal(self):
        left, kind = self._affine(1), self.rng.integers(4)
        if kind == 0:  # twice, so that the rows are merged
            self.constraints += [left == 0, -left == 0]
        elif kind == 1 and self.may_be_complex:
            self.constraints.append(left + 1j * self._affine(1) == 0)
        else:
            self.constraints.append(cp.Zero(left) if kind == 2 else left == 0.1 * self._data(0.0))

    def _cones(self):
        for length in self.rng.integers(1, 5, size=2):
            count, axis = self.rng.integers(1, 3), self.rng.integers(2)
            tails = self._affine(*(length, count)[:: 1 - 2 * axis])
            heads = self._affine(count) + self._data(np.full(count, 0.3))
            self.constraints.append(cp.SOC(heads, tails, axis=axis))

    def _exponential(self):
        shape = [(1,), (2,), (2, 2)][self.rng.integers(3)]
        x, y, z = (self._affine(*shape) + centre for centre in (0, 1, 1.3))
        self.constraints.append(cp.ExpCone(x, y, z))

    def _semidefinite(self):
        order, kind = self.rng.integers(1, 5), self.rng.integers(3)
        M = self._affine(order, order)
        M = M + 1j * self._affine(order, order) if kind == 0 and self.may_be_complex else M
        M = M if kind == 1 else M + M.H  # CVXPY takes the symmetric part of a real one
        self.constraints.append(M << self._data(0.4) * np.eye(order))

    def _atom(self, name):
        u = self._affine(3) + self._data(self.rng.uniform(1.2, 1.8, 3))
        self.constraints.append(u >= 0.5)  # so that the atom can be evaluated near the solution
        atom, arguments = made if isinstance(made := ATOMS[name](u), tuple) else (made, [])
        for variable, value in arguments:
            variable.value = self._largest(value)
            self.constraints.append(variable == value)
        return atom


def _inner(dual, expression):
    dual = np.reshape(dual, expression.shape)
    product = cp.sum(cp.multiply(np.conj(dual), expression))
    return cp.real(product) if product.is_complex() else product


def _lagrangian_term(constraint, dual):
    """Returns a constraint's Lagrangian term, after checking that its dual is feasible."""
    if isinstance(constraint, cp.constraints.Equality | cp.Zero):
        return _inner(dual, constraint.expr)
    if isinstance(constraint, cp.constraints.Inequality | cp.NonNeg):
        excess = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
        excess, dual = cp.vec(excess, order="F"), np.ravel(dual, order="F")
        is_finite = np.isfinite(excess.value)
        assert dual.min() > -TOLERANCE and not dual[~is_finite].any()
        return dual.clip(0)[is_finite] @ excess[is_finite] if is_finite.any() else cp.Constant(0)
    if isinstance(constraint, cp.PSD):
        assert np.linalg.eigvalsh(dual)[0] > -TOLERANCE
        return -_inner(dual, constraint.expr)
    if isinstance(constraint, cp.SOC):
        tails = np.reshape(dual[1], constraint.args[1].shape)
        assert np.all(np.linalg.norm(tails, axis=constraint.axis) < dual[0] + TOLERANCE)
    else:
        u, v, w = np.add(dual, np.reshape([-1, 1, 1], (3, *[1] * np.ndim(dual[0]))) * TOLERANCE)
        assert np.all((u < 0) & (np.log(-u) + v / u - 1 < np.log(w)))
    return -sum(map(_inner, dual, constraint.args, strict=True))


def _violation(constraint):
    if isinstance(constraint, cp.ExpCone):  # CVXPY's own measure needs a solve
        x, y, z = (arg.value for arg in constraint.args)
        y, z = y + TOLERANCE / 2, z + TOLERANCE / 2
        return np.max(x - y * np.log(z / y))
    if isinstance(constraint, cp.PSD):
        return -np.linalg.eigvalsh(constraint.expr.value + constraint.expr.H.value)[0] / 2
    return np.max(constraint.violation())


def assert_optimal(problem, objective, value_of, dual_of):
    """Feasibility on both sides, complementarity, and that the point minimises the Lagrangian."""
    duals = [dual_of(constraint) for constraint in problem.constraints]
    point = [(variable, value_of(variable)) for variable in problem.variables()]
    for variable, value in point:
        variable.save_value(value)
        assert all(_violation(limit) < TOLERANCE for limit in variable.domain)
    assert abs(objective - problem.objective.value) < TOLERANCE
    lagrangian = problem.objective.expr * (1 if isinstance(problem.objective, cp.Minimize) else -1)
    for constraint, dual in zip(problem.constraints, duals, strict=True):
        term = _lagrangian_term(constraint, dual)
        assert _violation(constraint) < TOLERANCE and abs(term.value) < TOLERANCE
        lagrangian = lagrangian + term
    # At a kink no gradient shows stationarity, so another solver searches for a lower point nearby.
    here, nearby = lagrangian.value, [cp.abs(variable - value) <= 0.5 for variable, value in point]
    for parameter in problem.parameters():  # Clarabel's presolve can crash on a bound of inf
        parameter.value = np.clip(parameter.value, -100, 100)
    search = cp.Problem(cp.Minimize(lagrangian), nearby)
    search.solve(cp.CLARABEL, ignore_dpp=True)
    assert search.solution.opt_val > here - TOLERANCE

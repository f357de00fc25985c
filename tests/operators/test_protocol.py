"""A user's operator that declares its facts gets all that a built-in one gets."""

import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops import testing

GRID = nl.Grid((17, 13), [(0, 1), (0, 0.8)])
KERNEL = nl.GaussianKernel(0.15)


class MinusLaplacian(nl.Operator):
    """Mirror nodes give Neumann conditions; the solvers impose Dirichlet ones around `apply`."""

    def __init__(self, grid, boundary):
        super().__init__(grid, boundary=boundary)

    def apply(self, u):
        u, total = self.domain.project(u), 0.0
        for axis, h in enumerate(self.grid.spacing):
            widths = [(int(a == axis),) * 2 for a in range(u.ndim)]
            total = total - np.diff(np.pad(u, widths, "reflect"), 2, axis) / h**2
        return self.domain.project(total)

    def adjoint(self):
        return self

    def facts(self):
        free = isinstance(self.boundary, nl.Neumann)
        return nl.Facts(True, lower=0.0, off_diagonal=-1, annihilates_constants=free, order=2)

    def symbol(self, angles):
        pairs = zip(angles, self.grid.spacing, strict=True)
        return sum((2 * np.sin(theta / 2) / h) ** 2 for theta, h in pairs)

    def boundary_term(self, data):
        term = np.zeros(self.grid.shape)
        for axis, h in enumerate(self.grid.spacing):
            np.moveaxis(term, axis, 0)[1:-1] -= (
                np.diff(np.moveaxis(data.values, axis, 0), 2, 0) / h**2
            )
        for axis, end, flux in data.fluxes:
            np.moveaxis(term, axis, 0)[end] -= 2 * flux / self.grid.spacing[axis]
        return term


def twins(boundary, f, **options):
    own, built_in = MinusLaplacian(GRID, boundary), -nl.FiniteDifferenceLaplacian(GRID, boundary)
    return [nl.Problem(GRID, f, local=local, **options) for local in (own, built_in)]


@pytest.mark.parametrize(
    "boundary", [nl.Dirichlet(), nl.Dirichlet(lambda x, y: x * y), nl.Neumann(), nl.Neumann(0.3)]
)
def test_it_takes_the_fast_path_and_earns_the_same_bound(boundary):
    testing.check_operator(MinusLaplacian(GRID, type(boundary)()))
    own, built_in = twins(boundary, 1 + truth.random(GRID.shape), kernel=KERNEL, lam=40.0)
    ours, theirs = own.solve(), built_in.solve()
    truth.assert_close(ours.u, theirs.u, 1e-10)
    assert ours.iterations == theirs.iterations
    assert ours.method == theirs.method and "correction" in ours.method
    assert ours.error_bound == pytest.approx(theirs.error_bound, rel=0.05)


def test_the_monotone_iteration_accepts_it():
    own, built_in = twins(nl.Dirichlet(), 1.0, kernel=KERNEL, lam=3.0)
    truth.assert_close(own.solve(nl.MonotoneSolver()).u, built_in.solve().u, 1e-6)


def test_it_has_the_neumann_compatibility_condition():
    own, built_in = twins(nl.Neumann(), lambda x, y: np.cos(np.pi * x) + 0 * y)
    truth.assert_close(own.solve().u, built_in.solve().u, 1e-10)
    with pytest.raises(nl.IllPosedError):
        twins(nl.Neumann(), 1.0)[0].solve()


class Skewed(MinusLaplacian):
    def apply(self, u):
        return super().apply(u) + self.domain.project(30 * np.gradient(u, axis=0))


def test_a_subclass_that_overrides_apply_inherits_no_facts():
    assert not Skewed(GRID, nl.Dirichlet()).is_self_adjoint()
    assert Skewed(GRID, nl.Dirichlet()).facts() == nl.Facts(False)
    assert Skewed(GRID, nl.Dirichlet()).symbol((np.ones(1),) * 2) is None


@pytest.mark.parametrize(
    ("members", "claim"),
    [
        ({"apply": Skewed.apply, "facts": lambda self: nl.Facts(True)}, "self-adjoint"),
        ({"facts": lambda self: nl.Facts(True, lower=1e3)}, "lower"),
        ({"facts": lambda self: nl.Facts(True, norm=10.0)}, "norm"),
        ({"symbol": lambda self, angles: sum(theta**2 for theta in angles)}, "symbol"),
    ],
)
def test_a_false_claim_is_caught_and_ignored(members, claim):
    parent = Skewed if "apply" in members else MinusLaplacian
    local = type("Liar", (parent,), members)(GRID, nl.Dirichlet())
    with pytest.raises(AssertionError):
        testing.check_operator(local)
    with pytest.warns(UserWarning, match=claim):
        solution = nl.Problem(GRID, 1.0, local=local).solve()
    inside = truth.interior(GRID)
    matrix = local.to_dense()[np.ix_(inside, inside)]
    truth.assert_close(
        solution.u.ravel()[inside], np.linalg.solve(matrix, np.ones(len(matrix))), 1e-6
    )
    assert solution.error_bound is None


def test_the_solvers_ask_the_operators_own_methods():
    asked = []

    class Telling(MinusLaplacian):
        def is_self_adjoint(self):
            asked.append("is_self_adjoint")
            return True

        def norm_estimate(self):
            asked.append("norm_estimate")
            return sum(4 / h**2 for h in self.grid.spacing)

    class Denying(MinusLaplacian):
        def is_self_adjoint(self):
            return False

    def problem(kind):
        return nl.Problem(GRID, 1.0, local=kind(GRID, nl.Dirichlet()))

    problem(Telling).solve(nl.ConjugateGradientSolver())
    assert "is_self_adjoint" in asked
    problem(Telling).solve(nl.FixedPointSolver(1e-3, tol=1e-2))
    assert "norm_estimate" in asked
    with pytest.raises(nl.NotSelfAdjointError):
        problem(Denying).solve(nl.ConjugateGradientSolver())


@pytest.mark.parametrize(
    "operator",
    [
        nl.FiniteDifferenceLaplacian(GRID, truth.boundary(["DN", "PP"])),
        nl.FiniteDifferenceLaplacian(GRID, truth.boundary(["DN", "ND"]), order=4),
        nl.NonlocalOperator(GRID, truth.Drift(), nl.ReflectPadding()),
        nl.NonlocalDiffusion(GRID, KERNEL),
        nl.FractionalLaplacian(GRID, 0.4),
        nl.Multiplication(GRID, lambda x, y: x - y),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_the_tuned_form_of_a_built_in_operator_equals_its_formula(operator):
    u, out = operator.domain.project(truth.random(GRID.shape)), np.zeros(GRID.shape)
    operator.add_to(out, u, 2.0)
    truth.assert_close(operator.domain.project(out), 2 * operator.apply(u))

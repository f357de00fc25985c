"""A subclass of a built-in operator gets its parent's speed, and its own `apply` decides."""

import dataclasses
import warnings

import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops import testing

GRID = nl.Grid((33, 29), [(0, 1), (0, 0.8)])
SOURCE = 1 + truth.random(GRID.shape)
DATA = [(nl.Dirichlet(lambda x, y: x + y), nl.Neumann(0.5)), nl.Dirichlet(1.0)]


def changed(kind, change=lambda self, u, image: image):
    class Changed(kind):
        def apply(self, u):
            return change(self, u, super().apply(u))

    return Changed


def problems(wrap):
    L = wrap(nl.FiniteDifferenceLaplacian)
    G = wrap(nl.NonlocalOperator)(GRID, truth.Drift())
    return [
        nl.Problem(GRID, SOURCE, local=-L(GRID, DATA), kernel=nl.GaussianKernel(0.1), lam=500.0),
        nl.Problem(GRID, SOURCE, local=50 * G - L(GRID), exterior=2.0),
        nl.Problem(GRID, SOURCE, local=(50 * G - L(GRID, order=4)).adjoint()),
        nl.Problem(GRID, SOURCE, local=-wrap(nl.DivergenceForm)(GRID, lambda x, y: 1 + x, DATA)),
        nl.Problem(GRID, lambda x, y: np.cos(np.pi * x) + 0 * y, local=-L(GRID, nl.Neumann())),
    ]


@pytest.mark.parametrize("case", range(5))
def test_a_pass_through_is_solved_as_its_parent_is(case):
    ours, theirs = problems(changed)[case].solve(), problems(lambda kind: kind)[case].solve()
    truth.assert_close(ours.u, theirs.u, 1e-10)
    assert (ours.method, ours.iterations) == (theirs.method, theirs.iterations)
    assert (ours.error_bound is None) == (theirs.error_bound is None)


def test_a_pass_through_has_its_parents_adjoint():
    testing.check_operator(changed(nl.NonlocalOperator)(GRID, truth.Drift(), nl.ReflectPadding()))


X = GRID.coordinates[0]
CHANGES = {
    "scaled and shifted": (lambda self, u, image: 3 * image - 40 * u, True),
    "with a potential": (lambda self, u, image: image - 60 * X * u, True),
    "with a faint mean": (lambda self, u, image: image + 1e-6 * u.mean(), True),
    "indefinite": (lambda self, u, image: image + 60 * u.mean(), True),
    "unlike": (lambda self, u, image: -u * (1 + 1e3 * (X > 0.5)), False),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_formula_is_preconditioned_by_the_parent_and_judged_by_itself(name):
    change, near = CHANGES[name]
    local = -changed(nl.FiniteDifferenceLaplacian, change)(GRID)
    solution, inside = nl.Problem(GRID, SOURCE, local=local).solve(), truth.interior(GRID)
    expected = np.linalg.solve(local.to_dense()[np.ix_(inside, inside)], SOURCE.ravel()[inside])
    truth.assert_close(solution.u.ravel()[inside], expected, 1e-6)
    assert solution.error_bound is None
    assert solution.method.endswith("parent class's strategy") == near


def test_boundary_data_of_a_changed_formula_are_not_trusted():
    local = -changed(nl.FiniteDifferenceLaplacian, lambda self, u, image: 2 * image)(GRID, DATA)
    with pytest.raises(ValueError, match="cannot be trusted"):
        nl.Problem(GRID, 1.0, local=local).solve()


def test_a_subclass_may_use_the_new_names_for_itself():
    @dataclasses.dataclass(eq=False)
    class Weighted(nl.Operator):
        grid: nl.Grid
        function: object
        inverse: bool
        structure: str

        def apply(self, u):
            return u * self.grid.sample(self.function) ** (-1 if self.inverse else 1)

        def adjoint(self):
            return self

    class Private(nl.Operator):
        def __init__(self, grid, function):
            super().__init__(grid)
            self._function = function

        def apply(self, u):
            return u * self.grid.sample(self._function)

        def adjoint(self):
            return self

    grid = nl.Grid(9)
    A, x = Weighted(grid, np.exp, True, "diagonal"), grid.axes[0]
    truth.assert_close(nl.Problem(grid, 1.0, local=A).solve().u, np.exp(x), 1e-8)
    truth.assert_close(
        nl.Problem(grid, 1.0, local=Private(grid, np.exp)).solve_continuum().u, np.exp(-x), 1e-8
    )


def test_data_that_cannot_reach_an_operator_are_reported():
    class Delegating(nl.Operator):
        def apply(self, u):
            return -nl.FiniteDifferenceLaplacian(self.grid, self.boundary).apply(u)

        def adjoint(self):
            return self

    class Doubling(Delegating):  # it has no use for the data
        def apply(self, u):
            return 2 * self.domain.project(u)

    one = nl.Dirichlet(1.0)
    with pytest.warns(UserWarning, match="Dirichlet data do not reach Delegating"):
        nl.Problem(GRID, 0.0, local=Delegating(GRID, boundary=one)).solve()
    local = Doubling(GRID, boundary=one) - nl.FiniteDifferenceLaplacian(GRID, one)
    with warnings.catch_warnings(action="error"):
        assert nl.Problem(GRID, 2.0, local=local).solve().u == pytest.approx(1)


def test_dask_says_that_it_passes_over_a_boundary_term():
    class Shifted(nl.FiniteDifferenceLaplacian):
        def boundary_term(self, data):
            return 1 + super().boundary_term(data)

    source = pytest.importorskip("dask.array").ones(GRID.shape)
    with pytest.warns(UserWarning, match="Shifted, whose own boundary_term is not called"):
        nl.Problem(GRID, source, local=-Shifted(GRID, DATA)).solve()


def test_a_subclass_may_use_private_names_that_releases_left_free():
    class Laplacian(nl.FiniteDifferenceLaplacian):
        _on_modes = "mine"

    class Restriction(nl.Restriction):
        _add_adjoint_to = "mine"

    f = truth.random(GRID.shape)
    expected = nl.Problem(GRID, f).solve().u
    truth.assert_close(nl.Problem(GRID, f, local=-Laplacian(GRID)).solve().u, expected)
    truth.assert_close(Restriction(GRID, 1).adjoint() @ f, nl.Restriction(GRID, 1).adjoint() @ f)

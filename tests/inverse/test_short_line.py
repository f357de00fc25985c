"""On a short line the forms write their matrices down, and the solver factorises the sum."""

import pickle

import attrs
import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl
from nonlocal_ops.operators.algebra import restricted
from nonlocal_ops.solvers import system


class Root(nl.RadialKernel):
    def profile(self, r):
        return (r < 0.4) / np.sqrt(r)


SIDES = [*(truth.boundary([s]) for s in ("DD", "NN", "PP", "DN")), nl.Robin(2.0)]
LOCAL = [
    lambda grid, sides: nl.Identity(grid),
    lambda grid, sides: -nl.FiniteDifferenceLaplacian(grid, sides),
    lambda grid, sides: -nl.FiniteDifferenceLaplacian(grid, sides, order=4),
    lambda grid, sides: nl.Derivative(grid) - nl.DivergenceForm(grid, np.exp, sides),
    lambda grid, sides: nl.Multiplication(grid, np.exp) @ nl.FiniteDifferenceLaplacian(grid, sides),
    lambda grid, sides: nl.FiniteDifferenceLaplacian(grid, sides) @ nl.Multiplication(grid, np.exp),
]
NONLOCAL = [
    lambda grid, E: nl.NonlocalOperator(grid, truth.Drift(), E),
    lambda grid, E: nl.NonlocalOperator(grid, nl.GaussianKernel(0.9), E),
    lambda grid, E: nl.NonlocalOperator(grid, Root() + truth.Wavy() * truth.Tent(0.3), E),
    lambda grid, E: nl.NonlocalOperator(grid, truth.Wavy()) @ nl.Multiplication(grid, np.cos),
    lambda grid, E: nl.NonlocalDiffusion(grid, nl.TopHatKernel(0.3), E),
    lambda grid, E: nl.NonlocalDiffusion(grid, Root(), regional=True),
]


@settings(max_examples=120)
@given(
    st.integers(7, 20),
    *map(st.sampled_from, (SIDES, list(truth.PADDINGS.values()), LOCAL, NONLOCAL)),
    st.booleans(),
)
def test_the_matrix_is_that_of_the_products(n, sides, padding, local, integral, adjoint):
    grid = nl.Grid(n)
    operator = local(grid, sides) + 30 * integral(grid, padding)
    A = restricted(operator.adjoint() if adjoint else operator)
    assert A.has_a_matrix
    truth.assert_close(A.dense(), np.transpose([A.on_vector(e) for e in np.eye(A.domain.size)]))


@pytest.mark.parametrize("padding", truth.PADDINGS)
@pytest.mark.parametrize("sides", ["DD", "PP", "ND"])
def test_the_solution_is_that_of_the_definition(padding, sides):
    grid, kernel, f = nl.Grid(41), truth.Drift(), truth.random(41)
    local = -nl.FiniteDifferenceLaplacian(grid, truth.boundary([sides]))
    options = {"kernel": kernel, "lam": 50.0, "extension": truth.PADDINGS[padding], "local": local}
    solution = nl.Problem(grid, f, **options).solve()
    assert solution.method == "dense elimination"
    truth.assert_close(solution.u, truth.solve(grid, f, kernel, 50.0, padding, [sides]), 1e-9)


def test_a_free_constant_gets_mean_zero():
    grid = nl.Grid(101)
    local = -nl.FiniteDifferenceLaplacian(grid, nl.Neumann())
    solution = nl.Problem(grid, lambda x: np.cos(np.pi * x), local=local).solve()
    eigenvalue = (200 * np.sin(np.pi / 200)) ** 2
    assert solution.method == "dense elimination" and solution.iterations == 1
    truth.assert_close(solution.u, np.cos(np.pi * grid.axes[0]) / eigenvalue, 1e-10)


def test_the_error_bound_is_proved_when_it_is_first_read(monkeypatch):
    calls, prove = [], system.coercivity
    monkeypatch.setattr(system, "coercivity", lambda *a, **k: calls.append(1) or prove(*a, **k))
    problem = nl.Problem(nl.Grid(101), 1.0, kernel=nl.TopHatKernel(0.1), lam=100.0)
    first, second, third = (problem.solve() for _ in range(3))
    first.u[:] = 1e9  # which must not reach the bound
    assert not calls
    assert 0 < first.error_bound < 1e-11 and len(calls) == 1
    assert attrs.asdict(second, recurse=False)["error_bound"] == first.error_bound
    assert pickle.loads(pickle.dumps(third)).error_bound == first.error_bound
    assert attrs.evolve(problem, lam=-100.0).solve().error_bound is None

import pickle

import local_truth
import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl
from nonlocal_ops.testing import check_operator

D, L, M = nl.Derivative, nl.FiniteDifferenceLaplacian, nl.Multiplication
SIDES = st.sampled_from(["DD", "NN", "PP", "DN", "RD", "RR", "FF", "DF", "FD", "NF"])
TIGHT = nl.AutomaticSolver(tol=1e-11)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(3, 4), SIDES), min_size=1, max_size=3), st.data())
def test_agrees_with_the_definition(axes, data):
    shape, sides = map(list, zip(*axes, strict=True))
    axis = data.draw(st.integers(0, len(shape) - 1))
    shape[axis] += data.draw(st.integers(0, 12)) * (len(shape) < 3)
    grid = nl.Grid(shape, spacing=(0.3, 0.2, 0.7)[: len(shape)])
    derivative = D(grid, axis, local_truth.boundary(sides))
    local_truth.assert_acts_as(derivative, local_truth.derivative_matrix(grid, axis, sides))
    b = 2 + truth.random(grid.shape)
    p = truth.projection(grid, sides)
    expected = local_truth.derivative_matrix(grid, axis, sides, True) * b.ravel() @ p
    local_truth.assert_acts_as(derivative @ M(grid, b), expected)


@pytest.mark.parametrize("sides", ["DD", "NN", "PP", "RD", "FF", "DF"])
def test_passes_the_checks(sides):
    grid = nl.Grid((15, 4))
    derivative, b = D(grid, 0, local_truth.boundary([sides, "NN"])), M(grid, lambda x, y: x - y)
    for operator in (derivative, b @ derivative, derivative @ b):
        check_operator(operator)


@pytest.mark.parametrize("sides", ["DD", "NR", "PP"])
def test_takes_the_conditions_of_a_sum(sides):
    grid = nl.Grid(9)
    laplacian, b = L(grid, local_truth.boundary([sides])), 1 + np.sin(2 * np.pi * grid.axes[0]) / 2
    plain, carried = (local_truth.derivative_matrix(grid, 0, [sides], c) for c in (False, True))
    p = truth.projection(grid, [sides])
    for term, expected in [
        (3 * D(grid), 3 * plain),
        (M(grid, b) @ (2 * D(grid)), 2 * p * b @ plain),
        (-D(grid) @ M(grid, b), -carried * b @ p),
    ]:
        local_truth.assert_acts_as(laplacian + term, laplacian.to_dense() + expected)


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("rate", [-8.0, 3.0])
def test_a_first_order_equation_is_second_order_and_does_not_oscillate(end, rate):
    errors = []
    for n in (101, 201, 401):
        grid = nl.Grid(n)
        exact = np.exp(-rate * abs(grid.axes[0] - end))
        derivative = D(grid, boundary=(nl.Dirichlet(1.0), None)[:: 1 - 2 * end])
        u = nl.Problem(grid, 0.0, local=(1 - 2 * end) * derivative + M(grid, rate)).solve(TIGHT).u
        error = (u / exact - 1)[:: 1 - 2 * end]
        errors.append(np.abs(error).max())
        assert np.abs(np.diff(error[10:], 2)).max() < 1e-3 * errors[-1]
    assert truth.orders(errors) == pytest.approx(2, abs=0.1)


def test_a_point_source_is_not_felt_upstream():
    grid, f = nl.Grid(41), np.eye(41)[20] * 40
    u = nl.Problem(grid, f, local=D(grid, boundary=(nl.Dirichlet(), None))).solve().u
    assert np.abs(u[:20]).max() < 1e-14
    assert u[35:] == pytest.approx(1.0)


def exact(x, y):
    return np.exp(x - 2 * y)


CONDITIONS = {
    "dirichlet": nl.Dirichlet(exact),
    "fluxes": [
        (nl.Neumann(lambda x, y: -exact(x, y)), nl.Robin(2.0, lambda x, y: 3 * exact(x, y))),
        (nl.Dirichlet(exact), nl.Neumann(lambda x, y: -2 * exact(x, y))),
    ],
}


@pytest.mark.parametrize("case", [*CONDITIONS, "disc"])
def test_drift_with_diffusion_is_second_order(case):
    errors, sizes = [], (65, 129)
    region = (lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.47) if case == "disc" else None
    for n in sizes:
        grid = nl.Grid((n, n), region=region)
        x, u = grid.coordinates[0], grid.sample(exact)
        b = M(grid, lambda x, y: 5 + 4 * x * y)
        local = (
            -L(grid, CONDITIONS.get(case, CONDITIONS["dirichlet"])) + b @ D(grid) + D(grid, 1) @ b
        )
        f = (-5 - b.values + 4 * x) * u
        error = nl.Problem(grid, f, local=local).solve(TIGHT).u - u
        errors.append(np.abs(error[... if region is None else grid.inside]).max())
    assert truth.orders(errors).mean() > 1.8


def test_transport_across_a_box_is_second_order():
    errors = []
    for n in (33, 65, 129):
        grid, inflow = nl.Grid((n, n)), nl.Dirichlet(exact)
        local = D(grid, 0, [(inflow, None), None]) @ M(grid, lambda x, y: 1 + x + 0 * y)
        local -= D(grid, 1, [None, (None, inflow)])
        u = grid.sample(exact)
        solution = nl.Problem(grid, (4 + grid.coordinates[0]) * u, local=local).solve(TIGHT)
        errors.append(np.abs(solution.u - u).max())
    assert truth.orders(errors) == pytest.approx(2, abs=0.15)


def test_a_wave_leaves_through_a_free_side():
    grid, inflow = nl.Grid(401), (nl.Dirichlet(), None)
    flow = nl.Evolution(nl.Problem(grid, 0.0, local=D(grid, boundary=inflow)))
    u = flow.run(lambda x: np.exp(-100 * (x - 0.7) ** 2), [0.4], tol=1e-3).u[0]
    assert np.abs(u - np.exp(-100 * (grid.axes[0] - 1.1) ** 2)).max() < 5e-3
    assert np.abs(u[:200]).max() < 1e-5  # nothing is reflected


@pytest.mark.parametrize("sign", [1, -1])
def test_an_evolution_needs_its_condition_upstream(sign):
    grid = nl.Grid(11)
    derivative = D(grid, boundary=(None, nl.Dirichlet())[::sign])
    with pytest.warns(UserWarning, match="enters through the free side"):
        nl.Evolution(nl.Problem(grid, 0.0, local=sign * derivative))


@pytest.mark.parametrize("walls", [nl.Periodic(), (nl.Robin(3.0), nl.Robin(-3.0))], ids=repr)
@pytest.mark.parametrize("swing", [0.0, 2.0])
def test_mass_is_conserved(walls, swing):
    grid = nl.Grid(33)
    A = -L(grid, walls) + D(grid) @ M(grid, lambda x: 3 + swing * np.sin(2 * np.pi * x))
    assert np.abs(truth.trapezoid(grid) @ A.to_dense()).max() < 1e-12


def test_a_drift_keeps_the_error_bound_and_the_analysis():
    grid = nl.Grid(41)
    local = -L(grid) + M(grid, lambda x: 10 + 3 * x) @ D(grid)
    problem = nl.Problem(grid, 1.0, kernel=nl.GaussianKernel(0.1), lam=5.0, local=local)
    matrix, report = problem.operator.to_dense()[1:-1, 1:-1], problem.analyze()
    assert report.coercivity_constant == pytest.approx(np.linalg.eigvalsh(matrix + matrix.T)[0] / 2)
    assert 8 < report.coercivity_bound <= report.coercivity_constant
    solution = pickle.loads(pickle.dumps(problem)).solve(nl.GMRESSolver(tol=1e-3))
    error = solution.u - np.pad(np.linalg.solve(matrix, np.ones(39)), 1)
    assert grid.norm(error) <= solution.error_bound


GRID = nl.Grid(21)


@pytest.mark.parametrize(
    ("local", "message"),
    [
        (-0.01 * L(GRID) + D(GRID), "Péclet number .* is 2.5.*at least 51 nodes"),
        (0.01 * L(GRID) - D(GRID) @ M(GRID, lambda x: 1 + x), "Péclet"),
        (-nl.DivergenceForm(GRID, lambda x: 0.01 + x**4) + D(GRID), "Péclet"),
        (nl.FractionalLaplacian(GRID, 0.2) + D(GRID), "Péclet"),
        (D(GRID, boundary=nl.Dirichlet()), "leave the outflow side free"),
        (D(GRID) + nl.Identity(GRID), "no boundary condition where it enters"),
        (M(GRID, lambda x: x - 0.5) @ D(GRID, 0, (nl.Dirichlet(), None)), "changes its sign"),
        (-L(GRID, order=4) + D(GRID), "holds order=4 to second order"),
        (-L(GRID, order=4) - D(GRID) @ D(GRID), "holds order=4 to second order"),
        (-L(GRID, order=4) - M(GRID, np.exp) @ L(GRID), "or another term"),
    ],
    ids=range(10),
)
def test_an_unsuitable_drift_is_reported(local, message):
    with pytest.warns(UserWarning, match=message):
        nl.Problem(GRID, 1.0, local=local)


@pytest.mark.filterwarnings("error")
def test_a_resolved_drift_is_not_reported_and_does_not_oscillate():
    for local in (-0.025 * L(GRID) + D(GRID), nl.FractionalLaplacian(GRID, 0.75) + D(GRID)):
        slopes = np.diff(nl.Problem(GRID, 1.0, local=local).solve().u)
        assert np.count_nonzero(np.diff(np.sign(slopes))) == 1


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: D(GRID, 1), ValueError, "axis must be below"),
        (lambda: D(GRID, -1), ValueError, "axis must be at least 0"),
        (lambda: D(GRID, nl.Dirichlet()), TypeError, "axis must be an integer"),
        (lambda: D(GRID, 0, (nl.Periodic(), None)), ValueError, "on both"),
        (lambda: D(GRID, 0, (1.0, None)), TypeError, "boundary must be"),
        (lambda: D(GRID, 0, nl.Neumann()) + L(GRID), ValueError, "different boundary"),
        (lambda: D(nl.Grid(5, region=np.arange(5) < 3)) @ np.ones(5), ValueError, "region"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_problem_without_a_drift_builds_no_matrix_to_look_for_one(monkeypatch):
    monkeypatch.setattr("nonlocal_ops.structure.local.diffusion_bands", lambda *_: 1 / 0)
    grid = nl.Grid((9, 9))
    local = -nl.FiniteDifferenceLaplacian(grid, order=4)
    nl.Evolution(nl.Problem(grid, 1.0, local=local))
    with pytest.raises(ZeroDivisionError):
        nl.Problem(grid, 1.0, local=local + nl.Derivative(grid))


def test_a_flux_does_not_count_twice_inside_a_product():
    """Eringen's rod: the stress ``(u′ + G u′) / 2`` is constant, and u′ has a closed form."""

    def error(n):
        grid, k = nl.Grid(n), 10 * np.sqrt(2)
        G = nl.NonlocalOperator(grid, nl.ExponentialKernel(0.1))
        local = -L(grid, (nl.Dirichlet(), nl.Neumann(1.0))) - D(grid) @ G @ D(grid)
        c = 10 / (10 * np.cosh(k / 2) + k * np.sinh(k / 2))  # u′ ∝ 1 + c cosh(k (x - ½))
        length = (1 + 2 * c * np.sinh(k / 2) / k) / (1 + c * np.cosh(k / 2))
        return abs(nl.Problem(grid, 0.0, local=local).solve().u[-1] - length)

    assert min(truth.orders([error(n) for n in (201, 401, 801)])) > 1.9


@pytest.mark.parametrize("alpha", [0.0, 2.0])
def test_a_mixed_derivative_beside_flux_data_has_second_order(alpha):
    def error(n):
        def exact(x, y):
            return np.exp(x + y / 2)

        grid = nl.Grid((n, n))
        fixed = nl.Dirichlet(exact)
        sides = [
            (fixed, nl.Robin(alpha, lambda x, y, s=s: (s + alpha) * exact(x, y))) for s in (1, 0.5)
        ]
        local = -L(grid, sides) - D(grid, 0) @ D(grid, 1)
        u = nl.Problem(grid, -1.75 * grid.sample(exact), local=local).solve().u
        return np.abs(u - grid.sample(exact)).max()

    assert min(truth.orders([error(n) for n in (17, 33, 65)])) > 1.8


@pytest.mark.filterwarnings("error")
def test_an_adjoint_that_meets_boundary_data_is_reported_and_the_remedy_works():
    grid = nl.Grid(81)
    laplacian, slope = L(grid, nl.Dirichlet(np.exp)), D(grid)
    source, right = -2 * grid.sample(np.exp), grid.sample(np.exp)
    with pytest.warns(UserWarning, match="write -D in place"):
        weak = nl.Problem(grid, source, local=-laplacian + slope.adjoint() @ slope)
    assert np.abs(weak.solve().u - right).max() > 1e-3
    strong = nl.Problem(grid, source, local=-laplacian - slope @ slope)
    assert np.abs(strong.solve().u - right).max() < 1e-4

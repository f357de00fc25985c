import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops.testing import check_operator

D, L, M = nl.Derivative, nl.FiniteDifferenceLaplacian, nl.Multiplication
TIGHT = nl.AutomaticSolver(tol=1e-10)


def wave(x):
    return np.exp(np.sin(2 * np.pi * x + 1))


def exact(x):
    return wave(x) - np.i0(1)  # of mean zero


def slope(x):
    return 2 * np.pi * np.cos(2 * np.pi * x + 1) * wave(x)


def bend(x):
    return slope(x) ** 2 / wave(x) - 4 * np.pi**2 * np.log(wave(x)) * wave(x)


def b(x):
    return 3 + 2 * np.cos(2 * np.pi * x)


def db(x):
    return -4 * np.pi * np.sin(2 * np.pi * x)


FORMS = {
    "conduction": (
        lambda g, ends: -nl.DivergenceForm(g, b, ends),
        lambda x: -b(x) * bend(x) - db(x) * slope(x),
    ),
    "constant drift": (lambda g, ends: -L(g, ends) + 4 * D(g), lambda x: 4 * slope(x) - bend(x)),
    "drift": (lambda g, ends: -L(g, ends) + M(g, b) @ D(g), lambda x: b(x) * slope(x) - bend(x)),
    "conservative drift": (
        lambda g, ends: -L(g, ends) + D(g) @ M(g, b),
        lambda x: b(x) * slope(x) + db(x) * exact(x) - bend(x),
    ),
}
ENDS = {"periodic": nl.Periodic(), "fluxes": (nl.Neumann(-slope(0)), nl.Neumann(slope(1)))}
CASES = [(f, e) for f in FORMS for e in ENDS if (f, e) != ("conservative drift", "fluxes")]


@pytest.mark.parametrize(("form", "ends"), CASES)
def test_a_compatible_source_gives_the_solution_of_mean_zero(form, ends):
    (build, source), errors = FORMS[form], []
    for n in (33, 65, 129):
        grid = nl.Grid(n)
        local, w = build(grid, ENDS[ends]), truth.trapezoid(grid)
        u = nl.Problem(grid, source, local=local).solve(TIGHT).u
        assert abs(w @ u) < 1e-10
        errors.append(np.ptp(u - exact(grid.axes[0])))
    assert truth.orders(errors).min() > 1.7
    with pytest.raises(nl.IllPosedError, match=r"must balance.*mean is 0\.[45]"):
        nl.Problem(grid, lambda x: source(x) + 0.5, local=local).solve()


def test_under_a_drift_a_source_of_mean_zero_need_not_be_compatible():
    grid = nl.Grid((65, 33))
    local = -L(grid, nl.Neumann()) + 20 * D(grid)
    with pytest.raises(nl.IllPosedError, match="weight ψ"):
        nl.Problem(grid, lambda x, y: x - 0.5 + 0 * y, local=local).solve()


def test_walls_that_reflect_a_drift_need_a_balanced_source():
    grid = nl.Grid(65)
    local = -L(grid, (nl.Robin(3.0), nl.Robin(-3.0))) + 3 * D(grid)
    with pytest.raises(nl.IllPosedError, match="∫ f"):
        nl.Problem(grid, 1.0, local=local).solve()


@pytest.mark.parametrize("n", [100, 101])
def test_a_derivative_alone_on_a_ring(n):
    grid = nl.Grid(n, (0, 2 * np.pi))
    local = D(grid, 0, nl.Periodic())
    truth.assert_close(nl.Problem(grid, np.cos, local=local).solve().u, np.sin(*grid.axes), 1e-3)
    with pytest.raises(nl.IllPosedError, match="∫ f"):
        nl.Problem(grid, 1.0, local=local).solve()


def test_a_weak_absorption_is_not_mistaken_for_none():
    grid = nl.Grid(20_001)
    local = -L(grid, nl.Neumann()) + D(grid) + 1e-3 * nl.Identity(grid)
    assert nl.Problem(grid, 1.0, local=local).solve().u == pytest.approx(1e3, rel=1e-3)


@pytest.mark.parametrize("n", [32, 101, 1000])
@pytest.mark.parametrize(
    "source",
    [
        lambda x, y: np.maximum(0.17 - abs(x - 0.413), 0) - 0.17**2 + 0 * y,
        lambda x, y: np.maximum(0.3 - np.hypot(x - 0.45, y - 0.5), 0) - np.pi * 0.3**3 / 3,
        lambda x, y: (x < 0.3) - 0.3 + 0 * y,
    ],
    ids=["tent", "cone", "step"],
)
def test_a_balanced_source_may_have_kinks_and_jumps(n, source):
    grid = nl.Grid((n, 48))
    local, f = -L(grid, nl.Neumann()), grid.sample(source)
    assert nl.Problem(grid, f, local=local).solve().converged
    with pytest.raises(nl.IllPosedError, match="must balance"):
        nl.Problem(grid, f + np.ptp(f) / 25, local=local).solve()


@pytest.mark.parametrize(
    "source", [truth.random(200) - truth.random(200).mean() + 0.02, np.eye(200)[70:72].sum(axis=0)]
)
def test_noise_and_point_sources_excuse_nothing(source):
    grid = nl.Grid(200)
    with pytest.raises(nl.IllPosedError, match="must balance"):
        nl.Problem(grid, source, local=-L(grid, nl.Neumann())).solve()


def test_at_fourth_order_only_the_free_constant_is_of_second_order():
    errors = []
    for n in (17, 33, 65):
        grid = nl.Grid(n)
        local = -L(grid, (nl.Neumann(-1.0), nl.Neumann(np.e)), order=4)
        check_operator(local)
        u = nl.Problem(grid, lambda x: -np.exp(x), local=local).solve(TIGHT).u
        errors.append(np.ptp(u - np.exp(grid.axes[0])))
    assert truth.orders(errors).min() > 3.7

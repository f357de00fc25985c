"""Transport by a velocity: conservation, positivity and order."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import nonlocal_ops as nl

GRIDS = [
    nl.Grid(12),
    nl.Grid(9, periodic=True),
    nl.Grid((7, 10), [(0, 1), (0, 3)], periodic=(False, True)),
    nl.Grid((5, 4, 6)),
    nl.Grid((15, 13), region=lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.2),
]


@given(grid=st.sampled_from(GRIDS), seed=st.integers(0, 999))
def test_mass_is_conserved_and_an_euler_step_stays_non_negative(grid, seed):
    rng = np.random.default_rng(seed)
    u = nl.Identity(grid) @ (rng.random(grid.shape) ** 4 * (rng.random(grid.shape) < 0.6))
    velocity = list(rng.uniform(-1, 1, (grid.ndim, *grid.shape)))
    rate = grid.transport(u, velocity)
    assert abs(grid.integrate(rate)) <= 1e-13 * grid.integrate(np.abs(rate))
    step = 1 / (3 * sum(1 / h for h in grid.spacing))
    assert grid.region is not None or (u + step * rate).min() >= -1e-16


@pytest.mark.parametrize("periodic", [False, True])
def test_it_is_the_divergence_at_second_order(periodic):
    def error(n):
        grid = nl.Grid((n, n), [(0, 2 * np.pi)] * 2, periodic=periodic)
        x, y = grid.coordinates
        u = 2 + np.cos(x) * np.cos(y)
        rate = grid.transport(u, [np.sin(x) + 0 * y, np.sin(2 * y) + 0 * x])
        exact = np.sin(x) ** 2 * np.cos(y) + np.cos(x) * np.sin(y) * np.sin(2 * y)
        return np.abs(rate - exact + u * (np.cos(x) + 2 * np.cos(2 * y))).max()

    assert np.log2(error(65) / error(129)) > 1.85


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_aggregation_keeps_its_mass_and_tends_to_its_steady_state():
    class Sign(nl.ConvolutionKernel):
        def at(self, z):
            return np.sign(z[..., 0])

    a = scipy.optimize.brentq(lambda a: a * np.tanh(2 * a) - 1, 0.5, 2)

    def error(n):
        grid = nl.Grid(n, (-1, 1))
        pull = nl.NonlocalOperator(grid, Sign())
        walls = nl.Problem(grid, 0.0, local=-nl.FiniteDifferenceLaplacian(grid, nl.Neumann()) / 4)
        run = nl.Evolution(walls, lambda u: grid.transport(u, -(pull @ u))).run(0.5, [2, 12], 1e-5)
        assert [grid.integrate(u) for u in run.u] == pytest.approx([1, 1], abs=1e-12)
        assert run.u.min() > 0
        return np.abs(run.u[-1] - (a / np.cosh(2 * a * grid.axes[0])) ** 2).max()

    coarse, fine = error(41), error(81)
    assert fine < 1e-3 and coarse / fine == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("velocity", [1.0, [1.0], [1.0] * 3, np.ones((5, 6)), [np.ones(4), 1.0]])
def test_a_velocity_of_the_wrong_shape_is_refused(velocity):
    with pytest.raises(ValueError, match="velocity"):
        nl.Grid((5, 6)).transport(1.0, velocity)


def test_a_density_flows_in_from_a_dirichlet_side():
    # The flux must not jump when rounding changes the sign of the empty cell beside the wall.
    grid = nl.Grid(65)
    L = nl.FiniteDifferenceLaplacian(grid, (nl.Dirichlet(1.0), nl.Dirichlet(0.0)))
    flow = nl.Evolution(nl.Problem(grid, 0.0, local=-0.1 * L), lambda u: grid.transport(u, 1.0))
    run = flow.run(0.0, [8.0], 1e-4)
    assert run.steps < 400
    np.testing.assert_allclose(
        run.u[0], np.expm1(10 * grid.axes[0] - 10) / np.expm1(-10), atol=2e-3
    )

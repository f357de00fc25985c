"""The kernels, the local operators and the ways to treat the outside, used together."""

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import truth

import nonlocal_ops as nl

Laplacian = nl.FiniteDifferenceLaplacian


def exact(x):
    return np.cos(2 * x + 0.3)


def slope(x):
    return -2 * np.sin(2 * x + 0.3)


class Weak(nl.RadialKernel):
    def profile(self, r):
        return np.exp(-25 * r**2) / np.sqrt(r)


def integral(g, x, reaches):
    """∫ Weak(|x - y|) g(y) dy, out to a distance on each side; y = x ± s² removes the pole."""
    s = np.linspace(0, 1, 201)[:, None]
    total = 0.0
    for sign, reach in zip((-1, 1), reaches, strict=True):
        r = s**2 * reach
        values = 2 * np.sqrt(reach) * np.exp(-25 * r**2) * g(x + sign * r)
        total += scipy.integrate.simpson(values, x=s[:, 0], axis=0)
    return total


def wall_with_drift(grid, x):
    ends = nl.Robin(2.0, 2 * exact(0) - slope(0)), nl.Neumann(slope(1))
    local = nl.Derivative(grid) - nl.DivergenceForm(grid, lambda x: 1 + x, ends)
    return local, 4 * (1 + x) * exact(x)


def transport(grid, x):
    return nl.Derivative(grid, 0, (nl.Dirichlet(exact), None)), slope(x)


@pytest.mark.parametrize("build", [wall_with_drift, transport])
@pytest.mark.parametrize("volterra", [False, True])
@pytest.mark.parametrize("form", ["G", "G with exterior", "diffusion with exterior", "regional"])
def test_a_singular_kernel_keeps_second_order(build, volterra, form):
    kernel, errors = nl.VolterraKernel(Weak()) if volterra else Weak(), []
    for n in (65, 129):
        grid = nl.Grid(n)
        (x,), options = grid.axes, {"exterior": exact} if "exterior" in form else {}
        left, right = (2 + 0 * x, 2 + 0 * x) if options else (x, 1 - x)
        Gu, mass = (integral(g, x, (left, right * (not volterra))) for g in (exact, np.ones_like))
        local, source = build(grid, x)
        if form.startswith("G"):
            source, options = source + (2 + x) * Gu, options | {"kernel": kernel, "lam": 2 + x}
        else:
            source = source + mass * exact(x) - Gu
            local += nl.NonlocalDiffusion(grid, kernel, regional=form == "regional")
        u = nl.Problem(grid, source, local=local, **options).solve(nl.DirectSolver()).u
        errors.append(np.abs(u - exact(x)).max())
    assert errors[-1] < 2e-4
    assert truth.orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    "build",
    [
        lambda grid, c: nl.FractionalLaplacian(grid, c),
        lambda grid, c: nl.NonlocalDiffusion(grid, nl.ExponentialKernel(c)),
        lambda grid, c: nl.NonlocalDiffusion(grid, nl.GaussianKernel(c)),
        lambda grid, c: nl.NonlocalDiffusion(grid, nl.TopHatKernel(c)),
        lambda grid, c: nl.NonlocalDiffusion(grid, nl.TabulatedKernel([1.0, 3.0, 1.0], c)),
        lambda grid, c: -nl.DivergenceForm(grid, c, nl.Robin(c, c)),
        lambda grid, c: -Laplacian(grid, nl.Robin(c, c)) / c + c * nl.Derivative(grid),
        lambda grid, c: nl.Identity(grid) + nl.NonlocalOperator(grid, Weak() / c),
    ],
)
def test_a_float32_parameter_is_computed_with_in_double_precision(build):
    grid, single = nl.Grid(100), np.float32(0.3)
    u, v = (nl.Problem(grid, 1.0, local=build(grid, c)).solve().u for c in (single, float(single)))
    truth.assert_close(u, v, 1e-13)


def test_pure_neumann_is_of_fourth_order_up_to_a_constant():
    spreads, offsets = [], []
    for n in (33, 65):
        grid = nl.Grid(n)
        local = -Laplacian(grid, (nl.Neumann(-1.0), nl.Neumann(np.e)), order=4)
        u = nl.Problem(grid, lambda x: -np.exp(x), local=local).solve(nl.DirectSolver()).u
        error = u - (np.exp(grid.axes[0]) - np.e + 1)
        spreads.append(np.ptp(error))
        offsets.append(abs(error.mean()))
    assert truth.orders(spreads) > 3.7
    assert truth.orders(offsets) == pytest.approx(2, abs=0.1)

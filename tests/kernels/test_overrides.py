"""What a subclass overrides reaches the weights, or is refused."""

import numpy as np
import pytest
import truth

import nonlocal_ops as nl

LINE = nl.Grid(41)


def overriding(base, method, change):
    def override(self, *points):
        return change(getattr(base, method)(self, *points), points[0][..., 0])

    return type("Mine", (base,), {method: override})


class Abel(nl.RadialKernel):
    def profile(self, r):
        return r**-0.5


@pytest.mark.parametrize("factor", [1, -3])
@pytest.mark.parametrize(
    ("base", "method", "arguments"),
    [
        (nl.TabulatedKernel, "at", ([1.0, 3.0, 2.0], 0.007)),
        (nl.VolterraKernel, "evaluate", (Abel(),)),
        (nl.VolterraKernel, "evaluate", (truth.Wavy(), True)),
    ],
)
def test_a_multiple_keeps_the_parents_rule(base, method, arguments, factor):
    kernel = overriding(base, method, lambda k, _: factor * k)(*arguments)
    expected = factor * nl.NonlocalOperator(LINE, base(*arguments)).to_dense()
    truth.assert_close(nl.NonlocalOperator(LINE, kernel).to_dense(), expected)
    truth.assert_close(nl.NonlocalOperator(LINE, 2 * kernel).to_dense(), 2 * expected)
    nl.testing.check_kernel(kernel, LINE)


def test_a_table_with_another_formula_is_sampled():
    kernel = overriding(nl.TabulatedKernel, "at", lambda k, z: k**2)([1.0, 3.0, 2.0], 0.1)
    x = truth.points(LINE)
    expected = kernel.evaluate(x[:, None], x[None]) * truth.trapezoid(LINE)
    truth.assert_close(nl.NonlocalOperator(LINE, kernel).to_dense(), expected)
    mass = 0.1 * (1 + 13 + 19 + 4) / 3
    assert kernel.normalized().at(np.zeros((1, 1))) == pytest.approx(9 / mass)


@pytest.mark.parametrize("above", [False, True])
def test_a_volterra_kernel_with_another_formula(above):
    kind = overriding(nl.VolterraKernel, "evaluate", lambda k, x: (1 + x) * k)
    kernel, x = kind(truth.Bell(0.3), above), LINE.axes[0]
    plain = nl.NonlocalOperator(LINE, nl.VolterraKernel(truth.Bell(0.3), above))
    G = nl.NonlocalOperator(LINE, kernel)
    truth.assert_close(G.to_dense(), (1 + x[:, None]) * plain.to_dense())
    u = nl.Problem(LINE, G @ np.cos(x), kernel=kernel, local=0 * nl.Identity(LINE)).solve().u
    truth.assert_close(u, np.cos(x), 1e-2)
    nl.testing.check_kernel(kernel, LINE)


def test_an_override_that_cannot_be_followed_is_refused():
    leaking = overriding(nl.VolterraKernel, "evaluate", lambda k, x: k + 1)(truth.Bell(0.3))
    with pytest.raises(ValueError, match="not zero on the other side"):
        nl.NonlocalOperator(LINE, leaking)
    doubled = overriding(truth.Bell, "evaluate", lambda k, x: 2 * k)
    both = overriding(doubled, "profile", lambda k, r: k)
    later = type("Later", (doubled,), {"at": nl.RadialKernel.at})
    for kernel in nl.VolterraKernel(doubled(0.3)), both(0.3), later(0.3):
        with pytest.raises(ValueError, match="overrides evaluate"):
            nl.NonlocalOperator(LINE, kernel)


def test_the_tolerance_of_a_volterra_kernel_counts():
    class Careless(nl.VolterraKernel):
        tolerance = -1.0

    with pytest.raises(ValueError, match="tolerance must be positive"):
        nl.NonlocalOperator(LINE, Careless(truth.Wavy()))


def test_weights_that_are_set_on_an_instance_count():
    kernel = Abel()
    kernel.quadrature_weights = lambda lattice: np.array([1.0, 2.0, 1.0])
    assert nl.NonlocalOperator(LINE, kernel).to_dense()[1, 1] == 2


class Listed(nl.ConvolutionKernel):
    """It states its weights without calling its formula."""

    def at(self, z):
        return np.exp(-200 * (z[..., 0] - 0.1) ** 2)

    def quadrature_weights(self, lattice):
        (h,) = lattice.spacing
        return h * np.exp(-200 * (h * np.arange(-30, 31) - 0.1) ** 2)


def test_check_kernel_compares_the_weights_with_the_formula():
    nl.testing.check_kernel(Listed(), LINE)
    mirrored = {"quadrature_weights": lambda *given: Listed.quadrature_weights(*given)[::-1]}
    for kind in overriding(Listed, "at", lambda k, z: 2 * k), type("Mine", (Listed,), mirrored):
        with pytest.raises(AssertionError, match="Mine: its weights do not belong"):
            nl.testing.check_kernel(kind(), LINE)


@pytest.mark.parametrize("grid", truth.GRIDS.values(), ids=repr)
@pytest.mark.parametrize("width", [1e-3, 0.04, 0.07, 0.1, 0.16, 0.3, 2.0])
@pytest.mark.filterwarnings("ignore:.*(below half|narrower)")
def test_check_kernel_passes_right_kernels_of_any_width(grid, width):
    table = nl.TabulatedKernel(np.abs(truth.random((3, 5, 3)[: grid.ndim])), width / 2)
    for kernel in nl.TopHatKernel(width), nl.ExponentialKernel(width / 2), table:
        nl.testing.check_kernel(kernel, grid)

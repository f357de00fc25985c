import dataclasses
import pickle
import re

import attrs
import numpy as np
import pytest
import scipy.special
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl
from nonlocal_ops.analysis import continuum

LINE, SQUARE = nl.Grid(9), nl.Grid((9, 9))


@pytest.fixture(autouse=True, scope="module")
def small_memory():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(continuum, "MAX_NODES", 100_000)
        yield


def laplacian(grid, *arguments, **options):
    return -nl.FiniteDifferenceLaplacian(grid, *arguments, **options)


def outcome(problem, exact, accuracy):
    """Return whether the accuracy was claimed, after checking whatever was claimed."""
    try:
        solution = problem.solve_continuum(accuracy)
        assert solution.discretization_error <= accuracy * np.abs(solution.u).max()
    except nl.ConvergenceError as error:
        solution = error.solution
        assert not solution.converged
        assert solution.discretization_error > accuracy * np.abs(solution.u).max()
    grid = problem.grid
    errors = np.abs(solution.u - grid.sample(exact))[... if grid.inside is None else grid.inside]
    assert errors.max() <= solution.discretization_error + 1e-15 * np.abs(solution.u).max()
    return solution.converged


def test_the_reference_values(tmp_path):
    options = {"kernel": nl.GaussianKernel(0.1), "lam": 100.0}
    line = nl.Problem(LINE, 1.0, **options).solve_continuum(1e-11)
    assert line(0.5) == pytest.approx(0.010011565475108, rel=1e-11, abs=0)
    square = nl.Problem(SQUARE, 1.0, **options).solve_continuum()
    assert square(0.5, 0.5) == pytest.approx(0.010021867156000, rel=1e-8, abs=0)
    assert (square.grid, square.converged, square.error_bound) == (SQUARE, True, None)
    square.save(tmp_path / "u.npz")
    for copy in (nl.Solution.load(tmp_path / "u.npz"), pickle.loads(pickle.dumps(square))):
        assert copy.discretization_error == square.discretization_error > 0


def test_loves_equation():
    class Love(nl.Kernel):
        def evaluate(self, x, y):
            return 1 / (1 + (x[..., 0] - y[..., 0]) ** 2) / np.pi

    grid = nl.Grid(5, (-1, 1))
    problem = nl.Problem(grid, 1.0, kernel=Love(), lam=-1.0, local=nl.Identity(grid))
    assert problem.solve_continuum()([0, 1]) == pytest.approx([1.9190320, 1.6396952], abs=5e-8)


def blurred_exponential(x, sigma=0.2):
    """Return G exp, for a Gaussian on (0, 1)."""
    ends = [scipy.special.ndtr((end - x - sigma**2) / sigma) for end in (0, 1)]
    return np.exp(x + sigma**2 / 2) * (ends[1] - ends[0])


class Decay(nl.Operator):
    def __init__(self, grid, rate, scale=1.0):
        super().__init__(grid)
        self.rate, self._scale = rate, scale
        self.values = scale * grid.sample(rate)

    def apply(self, u):
        return self.values * u

    def adjoint(self):
        return self


@dataclasses.dataclass
class Twice(nl.Operator):
    grid: nl.Grid
    inner: nl.Operator

    def apply(self, u):
        return 2 * (self.inner @ u)

    def adjoint(self):
        return Twice(self.grid, self.inner.adjoint())


FIXED = nl.Dirichlet(np.exp)


@pytest.mark.parametrize(
    ("local", "factor"),
    [
        (laplacian(LINE, FIXED), lambda x: -1),
        (laplacian(LINE, (nl.Neumann(-1.0), FIXED), order=4), lambda x: -1),
        (nl.Multiplication(LINE, np.cos) @ laplacian(LINE, FIXED), lambda x: -np.cos(x)),
        (2 * laplacian(LINE, FIXED) + nl.Multiplication(LINE, 3.0).adjoint(), lambda x: 1),
        (laplacian(LINE, FIXED) + Decay(LINE, np.sin, 3.0), lambda x: 3 * np.sin(x) - 1),
        (laplacian(LINE, (nl.Robin(3.0, 2.0), FIXED)) + 4 * nl.Derivative(LINE), lambda x: 3),
        (-nl.DivergenceForm(LINE, lambda x: 1 + x, FIXED), lambda x: -2 - x),
        (nl.Identity(LINE) + Twice(LINE, Decay(LINE, 4.0)), lambda x: 9),
    ],
)
def test_every_part_of_a_problem_is_rebuilt(local, factor):
    def source(x):
        return factor(x) * np.exp(x) + (2 + x) * blurred_exponential(x)

    kernel = nl.GaussianKernel(0.2)
    problem = nl.Problem(LINE, source, kernel=kernel, lam=lambda x: 2 + x, local=local)
    assert outcome(problem, np.exp, 1e-9)


def test_periodic_and_neumann_sides_in_three_dimensions(monkeypatch):
    monkeypatch.setattr(continuum, "MAX_NODES", 200_000)
    grid = nl.Grid((9, 5, 4))

    def exact(x, y, z):
        return np.sin(2 * np.pi * x) * np.cos(np.pi * y) * np.cos(np.pi * z)

    local = laplacian(grid, [nl.Periodic(), nl.Neumann(), nl.Neumann()])
    problem = nl.Problem(grid, lambda *x: 6 * np.pi**2 * exact(*x), local=local)
    assert outcome(problem, exact, 1e-7)


def test_values_outside_the_domain():
    diffusion = nl.NonlocalDiffusion(LINE, nl.GaussianKernel(0.2))
    factor = 1 - np.exp(0.02)
    problem = nl.Problem(LINE, lambda x: factor * np.exp(x), local=diffusion, exterior=np.exp)
    assert outcome(problem, np.exp, 1e-9)


@pytest.mark.parametrize(
    ("edge", "width"), [(0.5, 0.5), (0.5 + 1e-5, 0.4), (0.5, 0.40001), (0.3217, 2e-4)]
)
def test_layers_of_poor_conductivity(edge, width):
    def resistance(x):
        return x + 999 * np.clip(x - edge, 0, width)

    def a(x):
        return np.where((edge < x) & (x <= edge + width), 1e-3, 1.0)

    wall = -nl.DivergenceForm(LINE, a, nl.Dirichlet(lambda x: x))
    met = outcome(nl.Problem(LINE, 0.0, local=wall), lambda x: resistance(x) / resistance(1), 1e-7)
    assert met == (width == 0.5)


def test_a_very_fine_grid_is_served_from_coarser_ones():
    problem = nl.Problem(nl.Grid(2**18 + 2), lambda x: np.sin(7 * x))
    assert outcome(problem, lambda x: (np.sin(7 * x) - x * np.sin(7)) / 49, 1e-10)


def ramp(x, c, power):
    """Return the solution of -u'' = (x - c)₊^power, with u = 0 at both ends."""
    p = power + 2
    return (x * (1 - c) ** p - np.maximum(x - c, 0) ** p) / (p * (p - 1))


@settings(max_examples=25)
@given(
    place=st.floats(0.05, 0.9) | st.sampled_from([0.5, 0.5 + 1e-6, 0.25 - 1e-4]),
    width=st.sampled_from([1.0, 3e-2, 1.7e-3, 1e-4]),
    power=st.sampled_from([0, 0, 0.5, 1, 2]),
    size=st.sampled_from([1e-6, 1e-3, 1.0]),
    accuracy=st.sampled_from([1e-3, 1e-5, 1e-8]),
)
def test_jumps_and_kinks_never_earn_false_digits(place, width, power, size, accuracy):
    ends = place, min(place + width, 1.0)

    def source(x):
        first, second = ((x > c) * np.abs(x - c) ** power for c in ends)
        return np.sin(5 * x) + size / width * (first - second)

    def exact(x):
        first, second = (ramp(x, c, power) for c in ends)
        return (np.sin(5 * x) - x * np.sin(5)) / 25 + size / width * (first - second)

    outcome(nl.Problem(LINE, source), exact, accuracy)


def spike(x, centre=0.3217, width=1e-4):
    return np.exp(-(((x - centre) / width) ** 2)) / (width * np.sqrt(np.pi))


def tent(x, c=0.3217):
    return np.minimum(x * (1 - c), c * (1 - x))


def test_features_that_the_first_grids_all_miss():
    assert outcome(nl.Problem(LINE, lambda x: 2 + spike(x)), lambda x: x - x * x + tent(x), 1e-3)
    waves = nl.Problem(LINE, lambda x: np.sin(8 * 72 * np.pi * x) ** 2)
    assert outcome(waves, lambda x: x * (1 - x) / 4, 1e-4)
    # Only the fixed node sees this layer.
    layer = nl.Problem(LINE, lambda x: 2 + 1e10 * np.exp(-1e5 * x))
    outcome(layer, lambda x: (1 + x) * (1 - x) - np.exp(-1e5 * x), 1e-3)
    # This coefficient is 1 at every node of the problem's grid.
    a = nl.Multiplication(LINE, lambda x: 1 + np.round(np.sin(8 * np.pi * x) ** 2, 14))
    problem = nl.Problem(
        LINE, lambda x: 2 + 2 * np.sin(8 * np.pi * x) ** 2, local=a @ laplacian(LINE)
    )
    assert outcome(problem, lambda x: x - x * x, 1e-8)


def thin(x, y):
    return spike(x)


@pytest.mark.parametrize(
    ("culprit", "options"),
    [
        ("source", {"source": thin}),
        ("lam", {"lam": lambda x, y: 1 + thin(y, x), "kernel": nl.GaussianKernel(0.3)}),
        ("values", {"local": laplacian(SQUARE) + nl.Multiplication(SQUARE, thin)}),
        ("the boundary condition", {"local": laplacian(SQUARE, nl.Dirichlet(thin))}),
        ("the kernel", {"kernel": nl.GaussianKernel(0.3) + nl.GaussianKernel(1e-4)}),
        ("the region", {"grid": nl.Grid((9, 9), region=lambda x, y: 2e-4 - abs(x - 0.3217))}),
    ],
)
@pytest.mark.filterwarnings("ignore:sigma")
def test_what_no_grid_resolves_is_named(culprit, options, monkeypatch):
    monkeypatch.setattr(continuum, "MAX_NODES", 25_000)
    with pytest.raises(nl.ConvergenceError, match=f"{culprit} has features.*unknown"):
        nl.Problem(**({"grid": SQUARE, "source": 1.0} | options)).solve_continuum(1e-2)


def test_a_disc_and_a_reentrant_corner():
    disc = nl.Grid((9, 9), [(-1, 1)] * 2, region=lambda x, y: np.hypot(x, y) - 0.9)
    problem = nl.Problem(disc, 4.0)
    assert outcome(problem, lambda x, y: 0.81 - x * x - y * y, 1e-2)
    assert not outcome(problem, lambda x, y: 0.81 - x * x - y * y, 1e-8)

    def corner(x, y):
        return np.hypot(x, y) ** (2 / 3) * np.sin(
            2 / 3 * (np.arctan2(y - x, -x - y) + 0.75 * np.pi)
        )

    ell = nl.Grid((9, 9), [(-1, 1)] * 2, region=lambda x, y: np.minimum(x, y))
    assert not outcome(
        nl.Problem(ell, 0.0, local=laplacian(ell, nl.Dirichlet(corner))), corner, 1e-6
    )


@pytest.mark.parametrize("region", [lambda x: x < 0.5 - 1e-6, lambda x: x - 0.5 - 1e-8])
def test_a_boundary_just_beside_a_node(region):
    end = 0.5 + 1e-8 if region(0.5) < 0 else 0.5 - 1e-6
    outcome(nl.Problem(nl.Grid(9, region=region), 2.0), lambda x: x * (end - x), 1e-9)


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_getoors_solution_converges_at_first_order_only(s):
    grid = nl.Grid(9, (-1, 1))
    problem = nl.Problem(
        grid, scipy.special.gamma(1 + 2 * s), local=nl.FractionalLaplacian(grid, s)
    )
    assert outcome(problem, lambda x: (1 - x * x) ** s, 1e-2)
    assert not outcome(problem, lambda x: (1 - x * x) ** s, 1e-7)


@pytest.mark.parametrize("p", [0.5, 0.9])
def test_a_singular_kernel(p, monkeypatch):
    class Singular(nl.RadialKernel):
        def profile(self, r):
            return r**-p

    def source(x):
        below = scipy.special.gamma(1 - p) * scipy.special.gammainc(1 - p, x)
        above = (1 - x) ** (1 - p) / (1 - p) * scipy.special.hyp1f1(1 - p, 2 - p, 1 - x)
        return np.exp(x) * (1 + below + above)

    monkeypatch.setattr(continuum, "MAX_NODES", 8_000)
    problem = nl.Problem(LINE, source, kernel=Singular(), local=nl.Identity(LINE))
    assert outcome(problem, np.exp, 1e-2)
    assert not outcome(problem, np.exp, 1e-9)


def test_a_volterra_equation():
    class Fading(nl.ConvolutionKernel):
        def at(self, z):
            return np.exp(-z[..., 0])

    kernel = nl.VolterraKernel(Fading())
    problem = nl.Problem(LINE, 1.0, kernel=kernel, lam=-1.0, local=nl.Identity(LINE))
    assert outcome(problem, lambda x: 1 + x, 1e-10)


def test_the_error_states_what_was_reached():
    with pytest.raises(nl.ConvergenceError, match="rounding") as caught:
        nl.Problem(LINE, np.exp).solve_continuum(1e-14)
    reached = float(re.search(r"reached is (\S+)\.", str(caught.value))[1])
    best = caught.value.solution
    assert reached == pytest.approx(best.discretization_error / best.u.max(), rel=0.06)
    with pytest.raises(nl.ConvergenceError, match=r"four grids.*limit of 100,000 nodes"):
        nl.Problem(nl.Grid((200, 200)), 1.0).solve_continuum()


@settings(max_examples=12)
@given(
    width=st.floats(-5.5, -2).map(lambda p: 10**p),
    alpha=st.sampled_from([0.2, 30.0, 1e4]),
    order=st.sampled_from([2, 4]),
    accuracy=st.sampled_from([1e-2, 1e-5]),
)
def test_a_layer_at_a_robin_side_is_never_overlooked(width, alpha, order, accuracy):
    local = width**2 * laplacian(LINE, (nl.Robin(alpha), nl.Neumann()), order=order)
    problem = nl.Problem(LINE, 1.0, local=local + nl.Identity(LINE))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(continuum, "MAX_NODES", 2_000)
        outcome(problem, lambda x: 1 - alpha / (alpha + 1 / width) * np.exp(-x / width), accuracy)


def test_a_thin_layer_is_resolved_or_named(monkeypatch):
    d = 2e-4
    local = d * d * laplacian(LINE, (nl.Neumann(1 / d), nl.Dirichlet())) + nl.Identity(LINE)
    problem = nl.Problem(LINE, 0.0, local=local)
    assert outcome(problem, lambda x: np.exp(-x / d), 1e-3)
    monkeypatch.setattr(continuum, "MAX_NODES", 1_000)
    with pytest.raises(nl.ConvergenceError, match="layer or a singularity"):
        problem.solve_continuum(1e-3)


@pytest.mark.parametrize(("contrast", "centre"), [(3.0, 0.5), (1e4, 0.5), (1e6, 1 / 3)])
def test_kelloggs_checkerboard(contrast, centre, monkeypatch):
    power = 4 / np.pi * np.arctan(contrast**-0.5)

    def exact(x, y):
        angle = np.arctan2(y - centre, x - centre) % (2 * np.pi)
        sign, t = np.where(angle < np.pi, 1, -1), angle % np.pi - np.pi / 4
        poor = np.sin(power * (np.pi / 2 - t)) / np.tan(power * np.pi / 4)
        shape = sign * np.where(t < np.pi / 4, np.cos(power * t), poor)
        return np.hypot(x - centre, y - centre) ** power * shape

    def a(x, y):
        return np.where((x < centre) == (y < centre), contrast, 1.0)

    monkeypatch.setattr(continuum, "MAX_NODES", 25_000)
    problem = nl.Problem(SQUARE, 0.0, local=-nl.DivergenceForm(SQUARE, a, nl.Dirichlet(exact)))
    assert not outcome(problem, exact, 1e-3)


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("radius", [0.25, 0.2503, 0.25 - 1e-5])
def test_the_rim_of_a_kernel_just_beside_a_node(radius, stated, monkeypatch):
    class Cut(nl.RadialKernel):
        reach = radius if stated else None

        def profile(self, r):
            return (r <= radius) * 4.0

    monkeypatch.setattr(continuum, "MAX_NODES", 10_000)
    factor = 1 + 8 * np.sinh(3 * radius) / 3

    def exact(x):
        return np.exp(3 * x)

    options = {"kernel": Cut(), "local": nl.Identity(LINE), "exterior": exact}
    met = outcome(nl.Problem(LINE, lambda x: factor * exact(x), **options), exact, 1e-5)
    assert met or not stated


class Memory(nl.RadialKernel):
    def profile(self, r):
        return np.exp(-r)


@pytest.mark.parametrize("start", [0.0, 30.0])
@pytest.mark.parametrize("first_kind", [False, True])
def test_rounding_ends_the_refinement_early(first_kind, start):
    grid = nl.Grid(9, (start, start + 1))
    options = {"local": laplacian(grid, (nl.Neumann(-1.0), nl.Robin(1.0, 2 * np.e)), order=4)}
    if first_kind:
        options = {"local": 0 * nl.Identity(grid), "kernel": nl.VolterraKernel(Memory())}
    f = np.sinh if first_kind else lambda t: -np.exp(t)
    with pytest.raises(nl.ConvergenceError, match="rounding") as caught:
        nl.Problem(grid, lambda x: f(x - start), **options).solve_continuum(1e-14)
    best = caught.value.solution
    assert np.abs(best.u - np.exp(LINE.axes[0])).max() < best.discretization_error < 1e-8
    assert int(re.search(r"from (\d+) grids", best.solver)[1]) < 20


class Forgetful(Decay):
    def __init__(self, grid, speed):
        super().__init__(grid, speed)


class Doubling(Decay):
    def __init__(self, grid, rate):
        super().__init__(grid, 2 * rate)


ONES = np.ones(9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": ONES}, "source of Problem is an array, which cannot be refined"),
        ({"lam": ONES, "kernel": truth.Bell(0.3)}, "lam of Problem is an array"),
        ({"grid": nl.Grid(9, region=ONES > 0)}, "region is an array"),
        ({"local": nl.Multiplication(LINE, ONES)}, "values of Multiplication is an array"),
        ({"local": Forgetful(LINE, 2.0)}, "Forgetful cannot be built.*argument speed"),
        ({"local": Doubling(LINE, 2.0)}, "gives another one"),
    ],
)
def test_what_cannot_be_refined_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nl.Problem(**({"grid": LINE, "source": 1.0} | options)).solve_continuum()


def test_a_function_that_has_changed_is_refused():
    height = 1.0
    problem = nl.Problem(LINE, lambda x: height)
    height = 2.0
    with pytest.raises(ValueError, match="has changed"):
        problem.solve_continuum()
    with pytest.raises(ValueError, match="accuracy"):
        attrs.evolve(problem).solve_continuum(0.0)

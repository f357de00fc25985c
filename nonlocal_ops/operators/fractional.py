"""The integral fractional Laplacian, by fractional centred differences."""

import math
from functools import partial
from typing import Any

import attrs
import numpy as np
import scipy.fft
import scipy.special

from .._base import checks
from .._base.arrays import Array, on_axis, spread
from .._base.objects import lazy
from ..kernels.base import ConvolutionKernel
from ..quadrature.lattice import Lattice
from ..quadrature.stencil import Stencil, mirrored
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain, default_boundary
from ..space.grid import Grid
from ..structure.base import BlackBox, Structure
from ..structure.convolution.plan import Convolution
from ..structure.facts import Facts
from .base import ROUNDED_UP, Operator, argument, is_grid
from .extensions import default_padding
from .exterior import ExteriorIntegral
from .lowering import BuiltIn, add_by_structure

STEP = 0.3  # the trapezoid rule in log t errs by exp(-π² / STEP)


def _exponent(value: Any, name: str = "s") -> float:
    if not 0 < checks.number(value, name) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}")
    return float(value)


@attrs.frozen(slots=False, eq=False)
class FractionalLaplacian(BuiltIn):
    """The operator ``(-Δ)^s u = c ∫ (u(x) - u(y)) / |x - y|^(d + 2s) dy``.

    Outside the domain u is 0, or the `exterior` of a `Problem` that gives it.
    The weights are the Fourier coefficients of ``(Σ_a 4 sin²(θ_a / 2) / h_a²)^s``. They are second
    order for smooth functions; solutions behave like ``distance^s`` at the boundary, and converge
    at first order inside. The operator carries ``Dirichlet()`` and is applied by FFT.

    Along a periodic axis of the grid, u repeats itself. On a torus the symbol is exact.

    Parameters
    ----------
    grid : Grid
    s : float
        The exponent, ``0 < s < 1``.
    """

    grid: Grid = attrs.field(validator=is_grid)
    s: float = attrs.field(converter=_exponent)

    @lazy
    def domain(self) -> Domain:
        """The functions that vanish on the boundary."""
        return Domain.of(self.grid, default_boundary(self.grid))

    def apply(self, u: Array) -> Array:
        """Return ``Σ_j w_j u_(i - j)``, with the weights that the end of this file derives."""
        result = np.zeros(self.grid.shape)
        self._plan.add_to(result, argument(self, u), 1.0)
        return self.domain.enforce(result)

    def adjoint(self) -> Operator:
        """Return the operator itself, since its weights are even."""
        return self

    def norm_estimate(self) -> float:
        """Return the largest value of the symbol, ``(Σ_a 4 / h_a²)^s``."""
        return ROUNDED_UP * float(sum(4 / h**2 for h in self.grid.spacing) ** self.s)

    def symbol(self, angles: tuple[Array, ...]) -> Array:
        """Return ``(Σ_a 4 sin²(θ_a / 2) / h_a²)^s``, which is exact where there is no boundary."""
        pairs = zip(angles, self.grid.spacing, strict=True)
        return np.asarray(sum((2 * np.sin(theta / 2) / h) ** 2 for theta, h in pairs) ** self.s)

    def facts(self) -> Facts:
        """Return the facts of a nonnegative symbol, and of weights that are negative off centre."""
        norm = FractionalLaplacian.norm_estimate(self)
        if all(self.grid.periodic):
            axes = zip(self.grid.shape, self.grid.spacing, strict=True)
            gap = min(2 * math.sin(math.pi / (n - 1)) / h for n, h in axes) ** (2 * self.s)
            return Facts(True, norm, 0.0, off_diagonal=-1, annihilates_constants=True, gap=gap)
        return Facts(True, norm, lower=0.0, off_diagonal=-1, exact_symbol=False)

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the sum over the fixed nodes and the exterior."""
        g, term = data.exterior, np.zeros(self.grid.shape)
        if data.values.any():
            self._plan.add_to(term, data.values, 1.0)
        if callable(g):
            term += self._exterior(g)
        elif g:  # the weights add up to zero
            self._plan.add_to(term, Domain.of(self.grid).enforce(np.ones(self.grid.shape)), -g)
        return term

    def __structure__(self, domain: Domain) -> Structure:
        def add(out: Array, u: Array, factor: float) -> None:
            self._plan.add_to(out, u, factor)

        facts, symbol = (
            partial(FractionalLaplacian.facts, self),
            partial(FractionalLaplacian.symbol, self),
        )
        return BlackBox(domain, add, add, self.grid, own=self.domain, stated=facts, formula=symbol)

    add_to = add_by_structure

    @lazy
    def _plan(self) -> Convolution:
        self.grid._require_fit()
        lattice = default_padding(self.grid)._lattice(self.grid)
        return Convolution(_Weights(self.s).quadrature_weights(lattice), lattice)

    @lazy
    def _exterior(self) -> ExteriorIntegral:
        return ExteriorIntegral(self.grid, self._plan.lattice, _Weights(self.s), None)


@attrs.frozen(slots=False)
class _Weights(ConvolutionKernel):
    s: float

    def at(self, offset: Array) -> Array:
        """Return ``-c / |offset|^(d + 2s)``, which the weights approach far from the centre."""
        s, d = self.s, offset.shape[-1]
        c = 4**s * math.gamma(d / 2 + s) / (np.pi ** (d / 2) * -math.gamma(-s))
        return np.asarray(-c * np.linalg.norm(offset, axis=-1) ** (-d - 2 * s))

    def quadrature_weights(self, lattice: Lattice) -> Stencil:
        """Return the Fourier coefficients of the symbol, for the offsets within the box."""
        if not any(axis.vanishes for axis in lattice.axes):
            return _on_a_torus(lattice, self.s)
        halves = (_closed_form if lattice.ndim == 1 else _from_heat_kernels)(lattice, self.s)
        return Stencil(tuple(mirrored(half, 1) for half in halves), known_even=True)


def _closed_form(lattice: Lattice, s: float) -> list[Array]:
    """Return ``w_j = (-1)^j Γ(2s + 1) / (Γ(s - j + 1) Γ(s + j + 1) h^2s)`` for j ≥ 0."""
    j = np.arange(lattice.shape[0] - 1)
    first = math.gamma(2 * s + 1) / math.gamma(s + 1) ** 2 / lattice.spacing[0] ** (2 * s)
    return [np.cumprod(np.append(first, (j - s) / (j + s + 1)))[None]]


def _from_heat_kernels(lattice: Lattice, s: float) -> list[Array]:
    """Return the weights as separable terms, by ``(-Δ)^s = ∫ -Δ e^(tΔ) t^(1-s) d(log t) / Γ(1-s)``.

    Along each axis the lattice heat kernel is ``e^(-x) I_j(x)``, with ``x = 2 t / h²``.
    """
    start, stop = math.log(1e-12 * min(lattice.spacing) ** 2), math.log(1e12 * lattice.length**2)
    t = np.exp(np.arange(start, stop + (0 if lattice.vanishes else 28), STEP))  # a ring keeps heat
    weights = STEP * t ** (1 - s) / math.gamma(1 - s)
    weights[0] /= -math.expm1(-STEP * (1 - s))  # all earlier times, at which e^(tΔ) = I
    heat, bent = [], []
    for axis, n, h in zip(lattice.axes, lattice.shape, lattice.spacing, strict=True):
        if not axis.vanishes:
            mu = _eigenvalues(n - 1, h)
            decay = np.exp(-np.outer(t, mu))
            heat.append(_around_a_ring(decay, 1))
            bent.append(_around_a_ring(mu * decay, 1) * weights[:, None])
            continue
        lines = _heat_kernel(2 * t / h**2, n + 1)
        heat.append(lines[:, :n])
        left = np.hstack([lines[:, 1:2], lines[:, : n - 1]])
        bent.append((2 * lines[:, :n] - left - lines[:, 1:]) / h**2 * weights[:, None])
    axes = range(lattice.ndim)
    return [np.vstack([bent[a] if a == term else heat[a] for term in axes]) for a in axes]


def _on_a_torus(lattice: Lattice, s: float) -> Stencil:
    """Return the weights summed over all periods: the symbol's discrete Fourier coefficients."""
    pairs = enumerate(zip(lattice.steps, lattice.spacing, strict=True))
    weights = np.asarray(
        sum(spread(_eigenvalues(*pair), a, lattice.ndim) for a, pair in pairs) ** s
    )
    for axis in range(lattice.ndim):
        weights = mirrored(_around_a_ring(weights, axis), axis)
    return attrs.evolve(Stencil.of_values(weights), known_even=True)


def _eigenvalues(cells: int, h: float) -> Array:
    """Return those of ``-d²/dx²`` on a ring, in the order of the FFT."""
    return np.asarray((2 * np.sin(np.pi * scipy.fft.fftfreq(cells)) / h) ** 2)


def _around_a_ring(symbol: Array, axis: int) -> Array:
    """Return the weights that have an even `symbol`, from offset 0 to half of the period."""
    half: Array = scipy.fft.rfft(symbol, axis=axis, norm="forward").real
    if symbol.shape[axis] % 2 == 0:
        half[on_axis(axis, -1)] /= 2  # the opposite node is reached from both sides
    return half


def _heat_kernel(x: Array, count: int) -> Array:
    """Return ``e^(-x) I_j(x)`` for each x, and j below `count`."""
    x, j = np.broadcast_arrays(x[:, None], np.arange(count, dtype=float))
    values = np.zeros(x.shape)
    huge = x > 1e9  # where SciPy's routine gives up, and a Gaussian takes over
    alive = ~huge & (j < 9 * np.sqrt(x) + 20)
    values[alive] = scipy.special.ive(j[alive], x[alive])
    values[huge] = np.exp((0.25 - j[huge] ** 2) / (2 * x[huge])) / np.sqrt(2 * np.pi * x[huge])
    return values

"""What can be learnt of a linear map by applying it to a few seeded functions."""

import itertools
import math

import numpy as np

from .._base import checks
from .._base.arrays import EPS, Array, Map, noise, spread
from ..space.domain import Domain
from ..space.modes import Basis
from .facts import Facts
from .symbol import Symbol

SKEW = 1e-11  # an asymmetry below this share of the operator is put down to rounding
SLACK = 1e-9  # a declared fact counts as false only if it is off by more than this share


def random_function(domain: Domain, seed: int = 0) -> Array:
    """Return seeded noise that meets the domain's conditions."""
    return domain.enforce(noise(domain.shape, seed))


def is_symmetric(A: Map, domain: Domain) -> bool:
    """Test ``⟨A u, v⟩ = ⟨u, A v⟩`` on seeded functions, without trusting an `adjoint`."""
    for seed in (0, 2):
        u, v = random_function(domain, seed), random_function(domain, seed + 1)
        au, av = A(u), A(v)
        scale = domain.norm(au) * domain.norm(v) + domain.norm(av) * domain.norm(u)
        if abs(domain.inner(au, v) - domain.inner(u, av)) > SKEW * scale / math.sqrt(
            domain.grid.size
        ):
            return False
    return True


def annihilates_constants(A: Map, domain: Domain, tolerance: float = 8 * EPS) -> bool:
    """Test that ``A 1 = 0``, and that ``A u`` has mean zero, to a share of the size of A."""
    if not domain.holds_constants:
        return False
    grid, u = domain.grid, random_function(domain)
    ones = np.ones(grid.shape) if grid.inside is None else grid.inside.astype(float)
    image = A(u)
    floor = tolerance * grid.norm(image) / grid.norm(u)
    return grid.norm(A(ones)) <= floor * grid.norm(ones) and abs(domain.mean(image)) <= floor


def fit(A: Map, B: Map, domain: Domain) -> tuple[float, float] | None:
    """Return a and b with ``A ≈ a B + b I``: exactly (1, 0) if ``A = B``, and `None` if unlike.

    The probe has a mean, which shows a smooth term that noise alone would drown.
    """
    u = domain.enforce(np.random.default_rng(0).random(domain.shape))
    ours, theirs = A(u), B(u)
    gap = ours - theirs
    if max(gap.max(), -gap.min()) <= 64 * EPS * max(theirs.max(), -theirs.min()):
        return 1.0, 0.0
    columns = np.stack([theirs.ravel() / (size := np.abs(theirs).max() or 1.0), u.ravel()], axis=1)
    (a, b), *_ = np.linalg.lstsq(columns, gap.ravel(), rcond=1e-10)
    near = np.linalg.norm(columns @ (a, b) - gap.ravel()) < 0.5 * np.linalg.norm(ours)
    return (float(1 + a / size), float(b) or EPS * size) if near else None


def is_local(A: Map, domain: Domain, reach: int) -> bool:
    """Test that ``A u`` reads u no more than `reach` nodes away, except in its one-sided rows."""
    shape, period = domain.grid.shape, 2 * reach + 2
    for (axis, n), first in itertools.product(enumerate(shape), (0, reach + 1)):
        nodes = np.arange(n)
        teeth = spread(nodes % period == first, axis, len(shape))
        image = np.abs(A(domain.enforce(random_function(domain) * teeth)))
        inner = (reach < nodes) & (nodes < n - 1 - reach)
        between = inner & ((nodes - first) % period == reach + 1)
        if image.compress(between, axis).max(initial=0.0) > 64 * EPS * image.max():
            return False
    return True


def frozen_symbol(A: Map, domain: Domain, basis: Basis) -> Symbol:
    """Freeze the coefficients: take the response to a central impulse as a stencil."""
    shape = np.array(domain.grid.shape)
    centre = shape // 2
    if domain.grid.region is not None:
        inside = np.argwhere(domain.unknown)
        centre = inside[np.abs(inside - inside.mean(axis=0)).sum(axis=1).argmin()]
    impulse = np.zeros(domain.grid.shape)
    impulse[tuple(centre)] = 1.0
    reach = np.minimum(centre, shape - 1 - centre)
    values = A(impulse)[tuple(map(slice, centre - reach, centre + reach + 1))]
    for axis, modes in enumerate(basis.axes):
        values = modes.cosine_sums(values, axis)
    return Symbol.of_values(values)


@checks.quiet()  # the user never sees the functions that are tried
def false_claim(A: Map, domain: Domain, facts: Facts, symbol: Symbol | None) -> str | None:
    """Return, in words, a claim that a few applications of A disprove; `None` if they all hold.

    Parameters
    ----------
    A : callable
        The operator, followed by the projection onto `domain`.
    domain : Domain
    facts : Facts
    symbol : Symbol or None
        The eigenvalues that are claimed for the domain's modes.
    """
    if facts.self_adjoint and not is_symmetric(A, domain):
        return "it claims to be self-adjoint, but ⟨A u, v⟩ differs from ⟨u, A v⟩"
    if facts == Facts(facts.self_adjoint) and symbol is None:
        return None
    basis = domain.basis
    rough = random_function(domain)
    image = A(rough)
    slack = SLACK * domain.norm(image) / (domain.norm(rough) or 1.0)
    if symbol is not None:
        expected = rough.copy()
        basis.forward(expected)[...] *= symbol.values()
        if domain.norm(basis.inverse(expected) - image) > slack * domain.norm(rough):
            return "its symbol does not give its eigenvalues under its boundary conditions"
    conserves = facts.annihilates_constants and domain.holds_constants
    if conserves and facts.order == 4:  # the trapezoid mean of A u is zero to second order only
        if domain.norm(A(domain.enforce(np.ones(domain.shape)))) > slack * domain.norm(rough):
            return "it claims to annihilate constants, but A 1 is not zero"
    elif conserves and not annihilates_constants(A, domain, SLACK):
        return "it claims to annihilate constants, but A 1 or the mean of A u is not zero"
    # The bounds of a differential operator are attained near its first and its last mode.
    for u in (rough, *(domain.enforce(basis.mode(end)) for end in (0, -1))):
        au, size = image if u is rough else A(u), domain.norm(u) or 1.0
        gain, form = domain.norm(au) / size, domain.inner(au, u) / size**2
        if gain > facts.norm + slack:
            return f"it claims norm={facts.norm:.6g}, but some u has ‖A u‖ = {gain:.6g} ‖u‖"
        # The largest terms cancel in this form, so it is known to their rounding only.
        rounding = SLACK * gain + 64 * EPS * slack / SLACK
        if u.any() and not facts.lower - rounding <= form <= facts.upper + rounding:
            return (
                f"it claims lower={facts.lower:.6g} and upper={facts.upper:.6g}, "
                f"but some u has ⟨A u, u⟩ = {form:.6g} ‖u‖²"
            )
    return None

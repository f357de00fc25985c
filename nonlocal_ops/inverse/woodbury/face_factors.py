"""Find, axis by axis, the low-rank difference between tensor products and their symbols."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import Array, noise
from ...space.modes import Basis, Modes
from ...structure.tensor import AxisFactors, Factor, TensorTerm

TOLERANCE = 1e-10  # as a share of an operator's size
FIRST_SKETCH, LARGEST_SKETCH = 24, 96  # random vectors; a Gaussian's rank is at most 20
OVERSAMPLING = 4
EMPHASIS = 1e3  # a large operator, such as a Laplacian, is factorised up to this much more finely
# A truncated kernel's small jump has full rank. Below this size it is left to the next correction.
PLATEAU = 1e-4
MOST_TERMS = 16  # a stencil with more terms is rough, and its factors have nearly full rank
OPERATIONS_PER_NODE = 1800  # in one iteration; past this, transforms in every iteration are quicker
DEEPEST = 0.6  # on a large grid, the face arrays may hold this share of a field


def axis_factors(
    operators: Sequence[Sequence[TensorTerm]], basis: Basis
) -> list[AxisFactors] | None:
    """Return the factors of a sum of `operators` on each axis, unless their rank is too high."""
    terms = [term for operator in operators for term in operator]
    if len(terms) > MOST_TERMS:
        return None
    keys = list(zip(zip(*(term.factors for term in terms), strict=True), basis.axes, strict=True))
    symbols = {key: _symbols(*key) for key in set(keys)}  # axes that are alike share the work
    g = [found for key in keys if (found := symbols[key]) is not None]
    if len(g) < len(keys):
        return None
    weights = np.array([term.weight for term in terms])
    sizes = np.abs(weights) * np.prod([np.abs(lines).max(axis=1) for lines in g], axis=0)
    groups = np.split(sizes, np.cumsum([len(operator) for operator in operators])[:-1])
    totals = np.array([group.sum() for group in groups]) + np.finfo(float).tiny
    shares = np.concatenate(
        list(map(np.divide, groups, np.maximum(totals.min(), totals / EMPHASIS)))
    )
    built = {key: _factorise(*key, g[keys.index(key)], shares) for key in set(keys)}
    axes = [factors for key in keys if (factors := built[key])]
    return [axes[0].times(weights), *axes[1:]] if len(axes) == len(keys) else None


def _symbols(factors: Sequence[Factor | None], modes: Modes) -> Array | None:
    """Return a row of eigenvalues for each factor, if all have a symbol and an adjoint."""
    lines = [f.adjoint and f.symbol(modes) if f else np.ones(modes.count) for f in factors]
    return None if any(line is None for line in lines) else np.array(lines)


def _factorise(
    factors: Sequence[Factor | None], modes: Modes, g: Array, shares: Array
) -> AxisFactors | None:
    """Return ``U`` and ``S`` by a randomised range finder, which also takes in the adjoints."""
    scales = shares / np.maximum(np.abs(g).max(axis=1), np.finfo(float).tiny)
    sides = [
        (side, line, scale)
        for f, line, scale in zip(factors, g, scales, strict=True)
        if f and f.adjoint
        for side in dict.fromkeys([f, f.adjoint])
    ]

    def differences(count: int) -> Array:
        """Apply a different random mixture of the terms to each of `count` random vectors."""
        x = noise((count, modes.count), seed=count)
        lines, image, diagonal = modes.synthesise(x), np.zeros((count, modes.n)), np.zeros(x.shape)
        signs = np.sign(noise((len(sides), count, 1), seed=1))
        for (side, line, scale), sign in zip(sides, signs, strict=True):
            image += scale * sign * side.multiply(lines, 1)
            diagonal += scale * sign * line
        return np.asarray(modes.analyse(image) - diagonal * x)

    count = min(FIRST_SKETCH, modes.count)
    while True:
        vectors, values, _ = np.linalg.svd(differences(count).T, full_matrices=False)
        rank = max(1, int((values > TOLERANCE * math.sqrt(count)).sum()))
        if rank <= count - OVERSAMPLING or count == modes.count:
            break
        if values[count // 2] < min(PLATEAU * math.sqrt(count), 20 * values[-OVERSAMPLING]):
            rank = count // 2
            break
        if count >= LARGEST_SKETCH:
            return None
        count = min(2 * count, modes.count)
    u = np.ascontiguousarray(vectors[:, :rank])
    lines = modes.synthesise(u.T)
    s = [
        f.between(lines) - (u.T * line) @ u if f else np.zeros((rank, rank))
        for f, line in zip(factors, g, strict=True)
    ]
    return AxisFactors(g, u, np.array(s))


def pays(axes: Sequence[AxisFactors]) -> bool:
    """Tell whether the face arrays of these factors save time and memory over whole fields."""
    (shape, ranks), terms = zip(*(f.u.shape for f in axes), strict=True), len(axes[0].g)
    share = sum(r / n for r, n in zip(ranks, shape, strict=True))
    operations = 4 * sum(ranks) + 3 * terms * share * max(ranks)
    return bool(
        operations <= OPERATIONS_PER_NODE and (share <= DEEPEST or math.prod(shape) < 2**20)
    )

"""Warnings of an operator in a reaction that does not follow the problem's boundary conditions."""

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from .._base.arrays import Array, noise, on_axis
from .._base.watching import watching
from ..operators.base import Operator, domain_of
from ..operators.block import column_terms
from ..operators.lowering import structure_of
from ..space.domain import FREE
from ..space.grid import Grid
from .fields import Fields
from .reaction import NotFinite, Reaction


def mismatch(reaction: Reaction, v: Array) -> str | None:
    """Call the reaction once, and look at what it applies. Return the warning, if one is due."""
    with watching() as seen, contextlib.suppress(NotFinite):
        reaction(v)
    fields = reaction.fields
    state = fields.whole(v).reshape(v.shape)
    for A, u in _field_by_field(seen):
        if (A.grid if isinstance(A, Operator) else A) != fields.grid:
            continue
        if isinstance(A, Operator) and _drops_data(A, u, fields, state):
            return (
                f"the reaction applies {type(A).__name__} to a function with boundary or exterior "
                "data, but A @ u is the linear part alone, which takes those data as zero. To "
                "include them, build p = Problem(grid, 0.0, local=-A) once, with the same data, "
                "and write p.defect(u) in place of A @ u. If the data change in time, apply an A "
                "without data to u - g, where g is a smooth function that meets them, and add A g"
            )
        for axis in range(fields.grid.ndim):
            if all(B.domain.sides[axis][0].wraps for B in fields.operators) and _has_ends(A, axis):
                name = "grid.transport" if isinstance(A, Grid) else type(A).__name__
                return (
                    f"the problem is periodic along axis {axis}, but {name} in the reaction is "
                    "not, and so treats the two ends as a boundary. Build the grid with "
                    "periodic=True, which every operator follows"
                )
    return None


def _field_by_field(seen: Iterable[tuple[object, Array]]) -> Iterator[tuple[object, Array]]:
    """Replace each block, and what it was applied to, by its entries and their fields."""
    for A, u in seen:
        if not (isinstance(A, Operator) and u.ndim > A.grid.ndim):
            yield A, u
            continue
        for j, field in enumerate(u):
            yield from ((term.acting, field) for _, term in column_terms(1.0 * A, j))


def _drops_data(A: Operator, u: Array, fields: Fields, state: Array) -> bool:
    """Tell whether ``A @ u`` leaves out data that belong to A, or to a field that `u` is."""
    own = domain_of(A)
    sides = [side for pair in own.sides for side in pair]
    if any(side.has_data and not side.fixes_value for side in sides):
        return True
    fixed = own.enforce(np.ones(u.shape)) == 0
    erases = np.abs(u[fixed]).max(initial=0.0) > 1e-12 * np.abs(u).max()
    erases = erases and (any(side.has_data for side in sides) or not own.has_integrals)
    if erases and own.has_data:
        return True
    terms = [term for system in fields.systems for _, term in column_terms(system.operator)]
    for data, field in zip(fields.data, state, strict=True):
        if not (data and np.array_equal(u, field)):
            continue
        fluxes = [(axis, end) for axis, end, flux in data.fluxes if flux.any()]
        flattens = any(own.sides[axis][end] != FREE for axis, end in fluxes)
        if (erases or flattens) and structure_of(A).facts.order > 0:
            return True
        if data.has_exterior and any(t.operator is A and t.reads_exterior() for t in terms):
            return True
    return False


def _has_ends(A: object, axis: int) -> bool:
    """Tell whether an operator, or the transport of a grid, fails to wrap around along `axis`."""
    if not isinstance(A, Operator):
        return isinstance(A, Grid) and not A.__periodic__[axis]
    if (sides := domain_of(A).sides[axis]) != (FREE, FREE):
        return not sides[0].wraps
    if A.range_grid != A.grid:
        return False
    # A multiplication passes this probe, whatever its factor, since the probe is zero at the ends.
    probe, first, last = noise(A.grid.shape), on_axis(axis, 0), on_axis(axis, -1)
    probe[first] = probe[last] = 0.0
    image = A @ probe
    return bool(np.abs(image[first] - image[last]).max() > 1e-6 * np.abs(image).max())

"""Search a problem's functions for jumps, kinks, and features between the nodes of a grid.

Grids that all miss a feature agree with each other, so comparing their solutions cannot reveal it.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import GOLDEN, Array, Mask, on_axis, spread
from ..kernels.base import ConvolutionKernel, Kernel, KernelSum, Normalized
from ..kernels.product import Product
from ..kernels.tophat import TopHatKernel
from ..kernels.volterra import OneSided, VolterraKernel
from ..operators.base import Operator
from ..space.calculus import resample
from ..space.domain import Domain
from ..space.grid import Grid

PROBES = 2**16  # points that cover the box
LINE_PROBES = 2**12  # further points on each of a few lines along each axis
KERNEL_PROBES = 2**13  # in place of both, for each view of a kernel
STENCIL = 8  # nodes per axis from which a value between them is predicted
EFFECT = 1e3  # a share of a function that is missed is taken to move u by this many times as much
SHIFT_EFFECT = 30.0  # the same for a jump that is put in the wrong place
FALL = 1e-2  # a kernel that falls to this share within half a step is not resolved
REGION = "the region"

Function = Callable[..., ArrayLike]
Argument = tuple[object, str, object]  # of a constructor: its owner, its name and its value


class Survey(NamedTuple):
    """What a grid makes of some functions."""

    unseen: float  # the relative error in u that the features between its nodes can cause
    smooth: bool
    culprit: str = ""


def survey(arguments: Sequence[Argument], domain: Domain, cells: Sequence[int]) -> Survey:
    """Return the worst findings among the `arguments` that `Regridding` read for this domain.

    The grids that are compared all have a multiple of these numbers of `cells`, so they share the
    nodes and the midpoints of those.
    """
    grid, found = domain.grid, [Survey(0.0, True)]
    shared = [np.linspace(*ends, 2 * n + 1) for ends, n in zip(grid.bounds, cells, strict=True)]
    with np.errstate(all="ignore"):
        for kernel in (value for _, _, value in arguments if isinstance(value, Kernel)):
            found += [one._replace(culprit="the kernel") for one in _scan_kernel(kernel, grid)]
            if grid.ndim == 1 and not found[-1].smooth:  # in 2-D a rim only passes the nodes
                found.append(Survey(_rim_beside_nodes(kernel, grid, shared), False, "the kernel"))
        for name, function, axes, counts in _functions(arguments, domain):
            unseen, smooth, _ = _scan(function, axes, counts)
            if name == REGION:  # a hole of any size changes u by much
                unseen, smooth = math.inf if unseen else 0.0, False
            if not smooth:
                unseen += _beside_nodes(function, axes, shared)
            found.append(Survey(unseen, smooth, name))
    return max(found)._replace(smooth=all(one.smooth for one in found))


def _functions(
    arguments: Sequence[Argument], domain: Domain
) -> Iterator[tuple[str, Function, Sequence[Array], Function | None]]:
    """Yield each function with its name, the nodes at which it is read, and where it counts."""
    grid, axes = domain.grid, domain.grid.axes

    def inside(*x: Array) -> Mask:
        level = np.asarray(grid.region(*x) if callable(grid.region) else True)
        return level if level.dtype == bool else level < 0

    def outside(*x: Array) -> Mask:
        spans = [(a <= t) & (t <= b) for t, (a, b) in zip(x, grid.bounds, strict=True)]
        return ~functools.reduce(np.logical_and, spans, inside(*x))

    if grid.region is not None:
        yield REGION, inside, axes, None
    for owner, name, value in arguments:
        if name == "exterior" and callable(value):
            wide = [x[0] + (x[1] - x[0]) * np.arange(-len(x) // 2, 3 * len(x) // 2) for x in axes]
            yield name, value, wide, outside
        elif _is_field(value, grid):
            yield name, value, axes, inside
            if isinstance(owner, Operator) and _at(value, axes).min() > 0:
                # A thin layer of poor conductivity matters by its resistance.
                yield name, lambda *x, a=value: np.divide(1, a(*x)), axes, inside
    faces = [
        (side, [x[[end]] if a == axis else x for a, x in enumerate(axes)])
        for axis, ends in enumerate(domain.sides)
        for end, side in zip((0, -1), ends, strict=True)
    ]
    for side, where in faces if grid.region is None else [(domain.sides[0][0], list(axes))]:
        for data in (side.data, side.coefficient):
            if callable(data):
                yield "the boundary condition", data, where, inside


def _is_field(value: object, grid: Grid) -> TypeGuard[Function]:
    """Tell whether an argument is a function of the coordinates; a subclass may take others."""
    if not callable(value) or isinstance(value, Operator | Kernel | type):
        return False
    try:
        _at(value, [x[:3] for x in grid.axes])
    except Exception:
        return False
    return True


def _scan_kernel(kernel: Kernel, grid: Grid) -> Iterator[Survey]:
    """Look at the kernel from two nodes, but not at its peak, where it may be singular."""
    if any(_is_too_narrow(term.kernel, grid) for term in kernel._terms()):
        yield Survey(math.inf, False)
    for share in (0.2, 0.8):
        # Most kernels are resolved by a fraction of the nodes, which are cheaper to look at.
        for stride in (3, 1):
            axes = [x[:: stride if len(x) > 100 else 1] for x in grid.axes]
            x = np.array([line[round(share * (len(line) - 1))] for line in axes])

            def row(*y: Array, x: Array = x) -> ArrayLike:
                return kernel.evaluate(x, np.moveaxis(np.array(np.broadcast_arrays(*y)), 0, -1))

            def away(*y: Array, x: Array = x) -> ArrayLike:
                return (
                    sum(((a - b) / h) ** 2 for a, b, h in zip(x, y, grid.spacing, strict=True)) > 1
                )

            if (found := _scan(row, axes, away, KERNEL_PROBES)) == Survey(0.0, True):
                break
        yield found


def _rim_beside_nodes(kernel: Kernel, grid: Grid, shared: Sequence[Array]) -> float:
    """Return the effect of a kernel's jumps just beside a whole number of `shared` steps."""

    def row(x: float, y: Array) -> Array:
        fading = np.tanh((y - x) / grid.spacing[0]) ** 4  # hides a singularity at y = x
        return np.asarray(np.nan_to_num(fading * kernel.evaluate(np.array([x]), y[..., None])))

    def rows(y: Array) -> Array:
        return row(grid.bounds[0][0], y) + row(grid.bounds[0][1], y)

    effect = _beside_nodes(rows, grid.axes, shared)
    return effect**2 / SHIFT_EFFECT if _states_its_rim(kernel) else effect


def _states_its_rim(kernel: Kernel) -> bool:
    """Tell whether the weights know where the kernel ends, which makes the error second order."""
    if isinstance(kernel, Product):
        return _states_its_rim(kernel.window)
    if isinstance(kernel, VolterraKernel | OneSided | Normalized):
        return _states_its_rim(kernel.kernel)
    if isinstance(kernel, KernelSum):
        return any(_states_its_rim(term.kernel) for term in kernel._terms())
    states = isinstance(kernel, ConvolutionKernel) and kernel.reach is not None
    return states or isinstance(kernel, TopHatKernel)


def _is_too_narrow(kernel: Kernel, grid: Grid) -> bool:
    """Tell whether a convolution lies within a cell: every such grid takes it for the identity."""
    kernel = kernel.window if isinstance(kernel, Product) else kernel
    if not isinstance(kernel, ConvolutionKernel):
        return False
    for step in np.diag(grid.spacing):
        offsets = np.multiply.outer(np.outer([1, -1], 0.5 ** np.arange(40)), step)
        values = np.nan_to_num(np.abs(np.broadcast_to(kernel.at(offsets), (2, 40))), posinf=0.0)
        whole, half, *nearer = values.max(axis=0)
        if whole < FALL * half or whole == 0 < max(nearer):
            return True
    return False


def _scan(
    function: Function, axes: Sequence[Array], counts: Function | None = None, probes: int = PROBES
) -> Survey:
    """Compare a function, at the probes where `counts` is true, with its interpolant on `axes`.

    Their difference is within the high differences of the nodes nearby, also next to a jump,
    unless the nodes miss something. The end nodes are left out, since a solver may ignore them.
    """
    known = [x[1:-1] if len(x) > STENCIL + 2 else x for x in axes]
    if not (varying := [axis for axis, x in enumerate(known) if len(x) > 1]):
        return Survey(0.0, True)
    values = _at(function, known)
    remoteness = max(1.0, *(np.abs(x).max() / np.ptp(x) for x in axes if len(x) > 1))
    rounding = 1e-12 * remoteness * np.abs(values[np.isfinite(values)]).max(initial=0.0)
    rough, sparser = (_differences(values[(slice(None, None, k),) * len(axes)]) for k in (1, 2))
    # Halving the step divides these differences by 256 for a smooth function, and by 2 at a kink.
    smooth = bool(rough.max() <= sparser.max() / 64 + rounding < math.inf)
    slack, missed = 4 * _largest_nearby(rough) + rounding, 0.0
    for pattern in _patterns(varying, len(axes), probes):
        points = [_probes(x, n) for x, n in zip(axes, pattern, strict=True)]
        places = [(p - x[0]) / (np.ptp(x[:2]) or 1.0) for p, x in zip(points, known, strict=True)]
        seen, allowed = _at(function, points), slack
        for axis, t in enumerate(places):
            allowed = allowed.take(np.rint(t).astype(np.intp), axis, mode="clip")
        excess = np.abs(seen - resample(values, places, STENCIL)) - allowed
        if (excess > 0).any():
            used = np.isfinite(excess) & (True if counts is None else _at(counts, points) > 0)
            if surplus := float(np.maximum(excess[used], 0).sum()):
                missed = max(missed, surplus / max(np.abs(seen[used]).sum(), surplus))
    return Survey(EFFECT * missed if EFFECT * missed < 1 else math.inf, smooth)


def _beside_nodes(function: Function, axes: Sequence[Array], shared: Sequence[Array]) -> float:
    """Return the effect of the jumps that lie just beside a `shared` node, and not on it.

    Every grid may put such a jump on the node. It is sought by approaching the node in halves.
    """
    moved = 0.0
    for axis, x in enumerate(axes):
        if len(x) == 1:
            continue
        length, nodes = np.ptp(x), shared[axis]
        nearest = 1e-13 * np.abs(x).max()  # any nearer is on the node, to rounding
        gaps = (x[1] - x[0]) * 0.5 ** np.arange(-1, max(math.log2((x[1] - x[0]) / nearest), 6))
        points = [_probes(other, 12 if len(other) > 1 else 1) for other in axes]
        for batch in np.array_split(nodes, len(nodes) // 128 + 1):
            line = np.add.outer(np.outer([-1, 1], gaps).T, batch)
            points[axis] = np.clip(line, x[0], x[-1]).ravel()
            values = np.moveaxis(_at(function, points), axis, 0).reshape(
                len(gaps), 2 * len(batch), -1
            )
            values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
            steps = np.abs(np.diff(values, axis=0))
            jumps = steps[2:] * (steps[2:] > 4 * (steps[:-2] + steps[1:-1]))
            if jumps.shape[2] > 1:  # a curve that only passes the node is seen on one line alone
                jumps *= np.count_nonzero(jumps, axis=2, keepdims=True) > 1
            size = np.abs(values).mean() * length
            moved += float(gaps[2:-1] @ jumps.mean(axis=2).sum(axis=1) / (size or 1.0))
    return SHIFT_EFFECT * moved


def _probes(nodes: Array, count: int) -> Array:
    shares = (np.arange(count) + GOLDEN * np.arange(1, count + 1) % 1) / count
    return np.asarray(nodes[0] + np.ptp(nodes) * shares)


def _at(function: Function, axes: Sequence[Array]) -> Array:
    values = function(*(spread(x, axis, len(axes)) for axis, x in enumerate(axes)))
    return np.broadcast_to(np.asarray(values, dtype=float), tuple(map(len, axes)))


def _differences(values: Array) -> Array:
    """Return the size of the high differences around each node; infinite where they are NaN."""
    total = np.zeros(values.shape)
    for axis, n in enumerate(values.shape):
        if order := min(STENCIL, n - 1):
            sizes = np.abs(np.diff(values, order, axis))
            total += sizes.take(np.arange(n) - order // 2, axis, mode="clip")
    total[np.isnan(total)] = math.inf
    return total


def _largest_nearby(values: Array) -> Array:
    """Return the largest value within half a stencil, in place."""
    for axis in range(values.ndim):
        for shift in (1, 3):
            low, high = on_axis(axis, slice(-shift)), on_axis(axis, slice(shift, None))
            values[low] = np.maximum(values[low], values[high])
            values[high] = np.maximum(values[high], values[low])
    return values


def _patterns(varying: Sequence[int], ndim: int, probes: int) -> set[tuple[int, ...]]:
    """Return the numbers of probes per axis: equal for spots, and lopsided for thin layers."""
    patterns = [dict.fromkeys(varying, round(probes ** (1 / len(varying))))]
    if len(varying) > 1 and probes == PROBES:
        patterns += [dict.fromkeys(varying, 3) | {axis: LINE_PROBES} for axis in varying]
    return {tuple(pattern.get(axis, 1) for axis in range(ndim)) for pattern in patterns}

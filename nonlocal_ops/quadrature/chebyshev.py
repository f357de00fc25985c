"""Interpolate a smooth kernel at Chebyshev points, and check the result."""

import itertools
import math
import threading
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft
import scipy.linalg

from .._base.arrays import Array, along, scale_ends
from .._base.threads import parallel_map, runs, slabs
from ..space.grid import Grid
from . import slips
from .slips import HasValues

MAX_CORE = 12_000  # rows of the stored matrix: 1.15 GB
PROBES = 48  # rows and columns that choose the number of points
CHECKED = 5_000  # nodes between which every entry is then checked
COLUMNS = 640  # of those, checked at a time, so that the arrays stay in the cache
LINES_PER_NODE = 8  # lines of the kernel from which an axis's functions are learnt


def finite_values(kernel: HasValues, x: Array, y: Array) -> Array:
    """Return ``K(x, y)``, which must be finite."""
    shape = np.broadcast_shapes(x.shape, y.shape)[:-1]
    with np.errstate(all="ignore"):  # copies, since the kernel may change its arguments
        values = slips.called(kernel, "evaluate", shape, x.copy("K"), y.copy("K"))
    if not np.isfinite(values).all():
        first = tuple(np.argwhere(~np.isfinite(values))[0])
        p, q = (np.broadcast_to(z, (*shape, z.shape[-1]))[first].tolist() for z in (x, y))
        raise ValueError(
            f"kernel {kernel!r} is NaN or infinite at x = {p}, y = {q}. A general kernel must be "
            "finite; write one that is singular at y = x as a ConvolutionKernel k, or as a product "
            "a * k with a finite Kernel a"
        )
    return values


def check(kernel: HasValues, grid: Grid) -> None:
    """Report the slips in a general kernel that would give a wrong answer rather than an error."""

    def values(x: Array, y: Array) -> Array:
        table = slips.called(
            kernel, "evaluate", (len(x), len(y)), x[:, None].copy(), y[None].copy()
        )
        return table.diagonal()

    slips.require_pointwise(kernel, "evaluate", values, *slips.trial_pairs(grid))


def check_for_a_jump(kernel: HasValues, grid: Grid) -> None:
    """Warn if a general kernel on a line jumps across ``y = x``."""
    x = grid.axes[0][np.linspace(1, grid.size - 2, 7).astype(int)][None, :, None]
    slips.warn_of_a_jump(
        kernel, lambda z: finite_values(kernel, x, x - z[:, None, None]), *grid.spacing
    )


def _points(axes: Sequence[Array]) -> Array:
    mesh = np.array(np.meshgrid(*axes, indexing="ij"))
    return mesh.reshape(len(axes), -1).T


def evaluate_all(kernel: HasValues, axes: Sequence[Array]) -> Array:
    """Return the kernel between all points of a tensor grid."""
    points = _points(axes)
    matrix = np.empty((len(points), len(points)))
    for rows in slabs(len(points), matrix.size):
        matrix[rows] = finite_values(kernel, points[rows, None], points[None])
    return matrix


def _chebyshev(axis: Array, count: int) -> Array:
    return np.asarray(
        axis[0] + (axis[-1] - axis[0]) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    )


def interpolation(axis: Array, count: int) -> tuple[Array, Array]:
    """Return `count` nodes, and the matrix that interpolates from them to the axis."""
    if count == len(axis):
        return axis, np.eye(count)
    from scipy.interpolate import BarycentricInterpolator  # slow to import, and rarely needed

    nodes = _chebyshev(axis, count)
    weights = scale_ends(np.resize([1.0, -1.0], count), 0.5)
    return nodes, BarycentricInterpolator(nodes, np.eye(count), wi=weights)(axis)


def interpolated(
    kernel: HasValues, grid: Grid, tolerance: float
) -> tuple[Array, Sequence[Array]] | None:
    """Return the kernel between interpolation nodes, and the matrices that spread it to the grid.

    The result is `None` if the kernel is not smooth enough.
    """
    rng = np.random.default_rng(0)
    centres = np.stack([rng.choice(axis, PROBES) for axis in grid.axes], axis=-1)
    failures = itertools.count(grid.ndim == 1)
    for nodes, spreads in _candidates(kernel, grid, centres, tolerance):
        if math.prod(map(len, nodes)) > MAX_CORE:
            continue
        if _matches_on_whole_rows(kernel, grid, nodes, spreads, centres, tolerance):
            core = evaluate_all(kernel, nodes)
            if _matches_on_a_subgrid(kernel, grid, core, spreads, tolerance):
                return core, spreads
            if next(failures):  # both the thinned nodes and the polynomials miss a local feature
                break
    return None


def _candidates(
    kernel: HasValues, grid: Grid, centres: Array, tolerance: float
) -> Iterator[tuple[Sequence[Array], Sequence[Array]]]:
    """Yield ever more nodes for each axis, with the matrices that interpolate from them."""
    counts = np.array([_degree(kernel, grid, a, centres, tolerance) for a in range(grid.ndim)])
    for attempt in itertools.count():
        counts = np.minimum(counts, grid.shape)
        too_large = (counts * grid.shape).max() > 2**27 or counts.max() > 1024
        if too_large or tuple(counts) == grid.shape:
            return
        nodes, spreads = zip(*map(interpolation, grid.axes, counts), strict=True)
        if attempt == 0 and grid.ndim > 1:
            fewer = (_thinned(kernel, nodes, a, p, tolerance) for a, p in enumerate(spreads))
            yield tuple(zip(*fewer, strict=True))  # type: ignore[misc]
        if counts.prod() > MAX_CORE:
            return
        yield nodes, spreads
        counts = np.ceil(1.25 * counts).astype(int) + 1


def _thinned(
    kernel: HasValues, nodes: Sequence[Array], axis: int, spread: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return the nodes of one axis that determine the kernel's values at the others.

    The kernel's lines along the axis span fewer dimensions than the polynomials do, often half.
    Pivoting picks as many nodes, which is the discrete empirical interpolation method.
    """
    rng, own = np.random.default_rng(axis), nodes[axis]
    fixed = np.stack([rng.choice(x, LINES_PER_NODE * len(own)) for x in nodes], axis=-1)
    fixed[:, axis] = np.resize(own, len(fixed))
    through = np.vstack([fixed[: len(fixed) // 2], rng.permuted(fixed[len(fixed) // 2 :], axis=0)])
    lines = np.repeat(through[:, None], len(own), axis=1)
    lines[..., axis] = own
    ends = lines, fixed[:, None]
    values = np.vstack([finite_values(kernel, *ends), finite_values(kernel, *ends[::-1])])
    _, sizes, functions = np.linalg.svd(np.linalg.qr(values, "r"))
    functions = functions[: 1 + int((sizes > 0.03 * tolerance * np.abs(values).max()).sum())]
    picks = np.sort(scipy.linalg.qr(functions, mode="r", pivoting=True)[1][: len(functions)])
    return own[picks], spread @ np.linalg.solve(functions[:, picks], functions).T


def _degree(kernel: HasValues, grid: Grid, axis: int, centres: Array, tolerance: float) -> int:
    """Count the significant Chebyshev coefficients of the kernel on lines along one axis."""
    others = np.roll(centres, 1, axis=0)
    lines = np.repeat(np.vstack([centres, others])[:, None], 1025, axis=1)
    lines[..., axis] = _chebyshev(grid.axes[axis], 1025)
    fixed = np.vstack([centres, centres])[:, None]
    values = np.vstack([finite_values(kernel, lines, fixed), finite_values(kernel, fixed, lines)])
    coefficients = np.abs(scipy.fft.dct(values, 1)).max(axis=0) / 1024
    return (
        int(np.flatnonzero(coefficients > 0.1 * tolerance * np.abs(values).max()).max(initial=0))
        + 3
    )


def _matches_on_whole_rows(
    kernel: HasValues,
    grid: Grid,
    nodes: Sequence[Array],
    spreads: Sequence[Array],
    centres: Array,
    tolerance: float,
) -> bool:
    """Compare interpolated rows and columns with the kernel at every node of the grid."""
    counts = [len(x) for x in nodes]
    coarse, fine = _points(nodes), _points(grid.axes)
    diagonal = finite_values(kernel, fine, fine)
    # The diagonal's peak and its sharpest bend lead to features that random rows would miss.
    marked = fine[[np.abs(diagonal).argmax(), np.abs(np.diff(diagonal, 2)).argmax() + 1]]
    error = peak = 0.0
    for centre in np.vstack([centres[: PROBES // 2], marked])[:, None]:
        for order in (1, -1):
            guess = finite_values(kernel, *(centre, coarse)[::order]).reshape(counts)
            for axis, p in enumerate(spreads):
                guess = along(p, guess, axis)
            exact = finite_values(kernel, *(centre, fine)[::order])
            error = max(error, np.abs(guess.ravel() - exact).max())
            peak = max(peak, np.abs(exact).max())
    return error <= 0.5 * tolerance * peak


def _matches_on_a_subgrid(
    kernel: HasValues, grid: Grid, core: Array, spreads: Sequence[Array], tolerance: float
) -> bool:
    """Compare all entries between evenly spread nodes: a few rows can miss a local feature."""
    counts = list(grid.shape)
    while math.prod(counts) > CHECKED:
        counts[int(np.argmax(counts))] = int(0.95 * max(counts))
    picks = [
        np.linspace(0, n - 1, k).round().astype(int)
        for n, k in zip(grid.shape, counts, strict=True)
    ]
    axes = [x[pick] for x, pick in zip(grid.axes, picks, strict=True)]
    spreads = [p[pick] for p, pick in zip(spreads, picks, strict=True)]
    tensor, rows = core.reshape([p.shape[1] for p in spreads] * 2), _points(axes)
    one_at_a_time = threading.Lock()  # a user's kernel need not be safe in threads

    def largest_error(run: slice) -> float:
        columns, part = _points([axes[0][run], *axes[1:]]), tensor
        # Each product widens the array, so they run in the order that keeps it smallest.
        steps = [*enumerate([spreads[0][run], *spreads[1:]], grid.ndim), *enumerate(spreads[:-1])]
        for axis, p in steps:
            part = along(p, part, axis)
        part = part.reshape(-1, spreads[-1].shape[1], len(columns))
        lines, error = rows.reshape(len(part), -1, 1, grid.ndim), 0.0
        blocks = slabs(counts[-1], counts[-1] * len(columns))
        for line, block in itertools.product(range(len(part)), blocks):
            guess = spreads[-1][block] @ part[line]
            with one_at_a_time:
                exact = finite_values(kernel, lines[line, block], columns[None])
            guess -= exact
            error = max(error, guess.max(), -guess.min())
        return error

    errors = parallel_map(largest_error, runs(counts[0], math.ceil(len(rows) / COLUMNS)))
    return bool(max(errors) <= tolerance * np.abs(core).max())

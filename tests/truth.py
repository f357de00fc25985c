"""Dense matrices written from the definitions, sharing no code with the library."""

import functools
import itertools
import math

import numpy as np
import scipy.integrate

import nonlocal_ops as nl

PADDINGS = {
    "zero": nl.ZeroPadding(),
    "replicate": nl.ReplicatePadding(),
    "reflect": nl.ReflectPadding(),
    "periodic": nl.PeriodicPadding(),
    "odd": nl.OddPadding(),
}
GRIDS = {
    1: nl.Grid(14, (-0.3, 1.0)),
    2: nl.Grid((9, 6), [(0, 1), (1, 1.8)]),
    3: nl.Grid((5, 7, 4), [(0, 0.6), (0, 1), (-0.5, 0)]),
}


class Tent(nl.RadialKernel):
    def __init__(self, width):
        self.width = width

    def profile(self, r):
        return np.maximum(0.0, 1.0 - r / self.width)


class Bell(nl.RadialKernel):
    def __init__(self, sigma):
        self.sigma = sigma

    def profile(self, r):
        return np.exp(-0.5 * (r / self.sigma) ** 2)


class Drift(nl.ConvolutionKernel):
    """Uneven, and different along each axis."""

    def __init__(self, width=0.15):
        self.width = width

    def at(self, offset):
        z = offset / self.width - np.array([0.7, -0.4, 0.2])[: offset.shape[-1]]
        return np.exp(-np.sum(z**2, axis=-1)) * (1.5 + np.sin(z.sum(axis=-1))) / self.width


class Tilted(nl.ConvolutionKernel):
    """Symmetric through the origin, but not axis by axis."""

    def at(self, offset):
        return np.exp(-30 * np.sum(offset**2, axis=-1) - 20 * offset.sum(axis=-1) ** 2)


class Wavy(nl.Kernel):
    def evaluate(self, x, y):
        return np.exp(-4 * np.sum((x - y) ** 2, axis=-1)) * (
            1.5 + np.sin(3 * x[..., 0] + y[..., -1])
        )


def bump(z, centre, radius):
    return np.maximum(0, 1 - np.sum((z - np.array(centre)) ** 2, axis=-1) / radius**2) ** 2


def random(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def trapezoid(grid):
    lines = [
        np.r_[h / 2, [h] * (n - 2), h / 2] for n, h in zip(grid.shape, grid.spacing, strict=True)
    ]
    return functools.reduce(np.kron, lines)


def points(grid):
    return np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1).reshape(-1, grid.ndim)


def interior(grid):
    return np.pad(np.ones([n - 2 for n in grid.shape], bool), 1).ravel()


def padded_axis(name, n, reach):
    """Rows for the nodes -reach … n - 1 + reach: each copy of the box by the trapezoid rule."""
    m, matrix = n - 1, np.zeros((n + 2 * reach, n))
    copies = range(-reach // m - 1, reach // m + 2)
    for copy, k in itertools.product(copies, range(n)):
        row, weight = copy * m + k + reach, 0.5 if k in (0, m) else 1.0
        mirrored = m - k if copy % 2 else k
        column, sign = {
            "zero": (k, copy == 0),
            "replicate": (k if copy == 0 else 0 if copy < 0 else m, 1),
            "reflect": (mirrored, 1),
            "periodic": (k, 1),
            "odd": (mirrored, (-1) ** (copy % 2)),
        }[name]
        if 0 <= row < len(matrix):
            matrix[row, column] += sign * weight
    return matrix


def covered_volume(centre, spacing, radius):
    """The volume that a cell shares with the ball, by adaptive quadrature of cross-sections."""
    low, high = max(centre[0] - spacing[0] / 2, -radius), min(centre[0] + spacing[0] / 2, radius)
    if high <= low or len(centre) == 1:
        return max(high - low, 0.0)
    gaps = np.abs(centre) - np.array(spacing) / 2
    if np.linalg.norm(np.maximum(gaps, 0)) >= radius:
        return 0.0
    if np.linalg.norm(gaps + spacing) <= radius:
        return math.prod(spacing)

    def section(x):
        return covered_volume(centre[1:], spacing[1:], math.sqrt(max(radius**2 - x**2, 0)))

    if len(centre) == 3:
        return (high - low) * np.mean([section(x) for x in np.linspace(low, high, 81)[1::2]])
    edges = [
        s * math.sqrt(max(radius**2 - y**2, 0))
        for y in (gaps[1], gaps[1] + spacing[1])
        for s in (-1, 1)
    ]
    return scipy.integrate.quad(section, low, high, points=np.clip(edges, low, high), epsabs=1e-13)[
        0
    ]


@functools.cache
def weights(kernel, grid):
    """The weights on a lattice large enough to hold the whole kernel."""
    width = next(
        getattr(kernel, a)
        for a in ("sigma", "scale", "radius", "width", "at")
        if hasattr(kernel, a)
    )
    factor = {nl.ExponentialKernel: 40, nl.TopHatKernel: 1, Tent: 1}.get(type(kernel), 9)
    far = 1.3 if callable(width) else factor * np.max(width)
    lines = [h * np.arange(-int(far / h) - 1, int(far / h) + 2) for h in grid.spacing]
    z = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    if isinstance(kernel, nl.GaussianKernel):
        w = np.exp(-0.5 * np.sum((z / kernel.sigma) ** 2, axis=-1))
    elif isinstance(kernel, nl.ExponentialKernel):
        w = np.exp(-np.linalg.norm(z, axis=-1) / kernel.scale)
    elif isinstance(kernel, nl.TopHatKernel):
        volume = functools.cache(lambda c: covered_volume(c, grid.spacing, kernel.radius))
        w = np.apply_along_axis(lambda c: volume(tuple(np.abs(c))), -1, z)
    else:
        return kernel.at(z) * math.prod(grid.spacing)
    return w / w.sum()


def nonlocal_matrix(grid, kernel, padding="zero"):
    if not isinstance(kernel, nl.ConvolutionKernel):
        x = points(grid)
        return kernel.evaluate(x[:, None], x[None]) * trapezoid(grid)
    return convolution_matrix(grid, weights(kernel, grid), padding)


def convolution_matrix(grid, matrix, padding="zero"):
    names = [padding] * grid.ndim if isinstance(padding, str) else padding
    for n, name in zip(grid.shape, names, strict=True):
        # Replace the leading offset axis by a trailing (row, column) pair.
        reach = len(matrix) // 2
        padded = padded_axis(name, n, reach)
        shifted = np.array([padded[2 * reach - j :][:n] for j in range(2 * reach + 1)])
        matrix = np.tensordot(matrix, shifted, (0, 0))
    order = [*range(0, 2 * grid.ndim, 2), *range(1, 2 * grid.ndim, 2)]
    return matrix.transpose(order).reshape(grid.size, grid.size)


def boundary(sides):
    kinds = {"D": nl.Dirichlet(), "N": nl.Neumann(), "P": nl.Periodic()}
    return [(kinds[pair[0]], kinds[pair[1]]) for pair in sides]


def projection(grid, sides):
    factors = []
    for n, pair in zip(grid.shape, sides, strict=True):
        p = np.diag([pair[0] != "D", *[1.0] * (n - 2), pair[1] != "D"])
        if pair == "PP":
            p[np.ix_([0, -1], [0, -1])] = 0.5
        factors.append(p)
    return functools.reduce(np.kron, factors)


def laplacian_matrix(grid, sides=None):
    sides = sides or ["DD"] * grid.ndim
    total = 0
    for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        d = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
        ghosts = (n - 2, 1) if sides[axis] == "PP" else (1, n - 2)
        d[0, ghosts[0]] += 1
        d[-1, ghosts[1]] += 1
        factors = [d / h**2 if a == axis else np.eye(m) for a, m in enumerate(grid.shape)]
        total = total + functools.reduce(np.kron, factors)
    p = projection(grid, sides)
    return p @ total @ p


def solve(grid, f, kernel, lam, padding="zero", sides=None):
    sides = sides or ["DD"] * grid.ndim
    p = projection(grid, sides)
    coupling = np.reshape(lam, (-1, 1)) * nonlocal_matrix(grid, kernel, padding)
    matrix = -laplacian_matrix(grid, sides) + p @ coupling @ p + np.eye(grid.size) - p
    return np.linalg.solve(matrix, p @ np.broadcast_to(f, grid.shape).ravel()).reshape(grid.shape)


def unknowns_matrix(grid, kernel, lam, padding="zero"):
    """The Dirichlet problem's matrix on the interior nodes."""
    keep = interior(grid)
    whole = -laplacian_matrix(grid) + np.reshape(lam, (-1, 1)) * nonlocal_matrix(
        grid, kernel, padding
    )
    return whole[np.ix_(keep, keep)]


def assert_close(actual, expected, tolerance=1e-12):
    assert np.shape(actual) == np.shape(expected)
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def orders(errors):
    return np.log2(np.abs(np.divide(errors[:-1], errors[1:])))


def paper_problem(**changes):
    x = np.linspace(0, 1, 50)
    f = 1 + 0.5 * np.exp(-((x[:, None] - 0.5) ** 2 + (x - 0.5) ** 2) / 0.02)
    options = {"kernel": nl.GaussianKernel(0.5, truncate=4.0), "lam": 5.0} | changes
    return nl.Problem(nl.Grid((50, 50), spacing=1.0), f, **options)

"""One row for each kind of nonlocal term, on about a million nodes, set-up included."""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from measure import against_unit, header, name, peak_bytes, row, shrink, source, timed

import nonlocal_ops as nl

LINE, SQUARE, CUBE = (2**20 + 1,), (1025, 1025), (101, 101, 101)


class Power(nl.RadialKernel):
    def __init__(self, p, reach=None):
        self.p, self.reach = p, reach

    def profile(self, r):
        return r**-self.p if self.reach is None else np.where(r <= self.reach, r**-self.p, 0)


class Logarithm(nl.RadialKernel):
    def profile(self, r):
        return -np.log(r)


class Cauchy(nl.RadialKernel):
    def profile(self, r):
        return 0.05 / (2 * np.pi * (0.05**2 + r**2) ** 1.5)


class Memory(nl.RadialKernel):
    def profile(self, r):
        return 1 + np.exp(-r)


class Ageing(nl.Kernel):
    def evaluate(self, x, y):
        return np.exp(y[..., 0] - x[..., 0]) / (1 + y[..., 0])


class Likeness(nl.Kernel):
    def __init__(self, image):
        self.image = image

    def evaluate(self, x, y):
        pixels = (tuple(np.rint(np.moveaxis(p, -1, 0)).astype(int)) for p in (x, y))
        here, there = (self.image[k] for k in pixels)
        return np.exp(-25 * (here - there) ** 2)


def wave(x, y):
    return np.cos(3 * x + y)


def hill(x, y):
    return 1 / (1 + x**2 + y**2)


def spread_function():
    z = np.arange(-50, 51) / 500
    return nl.TabulatedKernel(np.sinc(30 * np.hypot(z[:, None], z)) ** 2, 1 / 500).normalized()


def second_kind(kernel):
    return lambda g: {"kernel": kernel, "lam": 1.0, "local": nl.Identity(g)}


def diffusion(kernel, exterior=None, **options):
    return lambda g: {"local": nl.NonlocalDiffusion(g, kernel(), **options), "exterior": exterior}


def with_laplacian(kernel, lam=1e3, **options):
    return lambda g: {"kernel": kernel(), "lam": lam, **options}


def gaussian():
    return nl.GaussianKernel(0.05)


CHANNEL = [nl.PeriodicPadding(), nl.ZeroPadding()]
TERMS = {
    "`exterior` for λ G": (SQUARE, with_laplacian(gaussian, exterior=wave)),
    "`exterior` for `NonlocalDiffusion`": (SQUARE, diffusion(gaussian, wave)),
    "`exterior` for `FractionalLaplacian`": (
        SQUARE,
        lambda g: {"local": nl.FractionalLaplacian(g, 0.5), "exterior": hill},
    ),
    "regional `NonlocalDiffusion`": (SQUARE, diffusion(gaussian, regional=True)),
    "Volterra, second kind": (LINE, second_kind(nl.VolterraKernel(Memory()))),
    "Volterra, first kind": (
        LINE,
        lambda g: {"kernel": nl.VolterraKernel(Memory()), "local": 0 * nl.Identity(g)},
    ),
    "Volterra, Abel's kernel": (LINE, second_kind(nl.VolterraKernel(Power(0.5)))),
    "Volterra, general kernel": (LINE, second_kind(nl.VolterraKernel(Ageing()))),
    "`-log r` in G": (SQUARE, with_laplacian(Logarithm, 100.0)),
    "`1 / r` in G": (CUBE, with_laplacian(lambda: Power(1), 10.0)),
    "`r^-3` in `NonlocalDiffusion`": (SQUARE, diffusion(lambda: Power(3, 0.05), wave)),
    "`TabulatedKernel`, normalized": (SQUARE, with_laplacian(spread_function)),
    "Cauchy kernel, periodic": (SQUARE, with_laplacian(Cauchy, extension=nl.PeriodicPadding())),
    "a padding per axis": (SQUARE, with_laplacian(gaussian, extension=CHANNEL)),
}


def source_for(label, shape):
    f = source(shape)
    if "regional" in label:  # it must have mean zero
        return f - f[::-1]
    return np.sin(np.linspace(0, 1, len(f))) if "first kind" in label else f


def solve(label, f):
    grid = nl.Grid(f.shape)
    return nl.Problem(grid, f, **TERMS[label][1](grid)).solve()


def nonlocal_means(f):
    grid, window = nl.Grid(f.shape, spacing=1.0), nl.TabulatedKernel(np.ones((11, 11)), 1.0)
    L = nl.NonlocalDiffusion(grid, Likeness(f) * window, regional=True)
    return nl.Problem(grid, f, local=nl.Identity(grid) + 0.1 * L).solve().u


def nonlocal_means_by_scipy(f):
    """Assemble the same weights, but for those of the border pixels, and call `cg`."""
    n, numbers, parts = len(f), np.arange(f.size, dtype=np.int32).reshape(f.shape), []
    for offset in itertools.product(range(-5, 6), repeat=2):
        x, y = (tuple(slice(max(s * j, 0), n + min(s * j, 0)) for j in offset) for s in (1, -1))
        parts.append([np.exp(-25 * (f[x] - f[y]) ** 2), numbers[x], numbers[y]])
    weights, rows, columns = (np.concatenate(p, axis=None) for p in zip(*parts, strict=True))
    W = scipy.sparse.csr_array((0.1 * weights, (rows, columns)))
    A = scipy.sparse.diags_array(1 + W.sum(axis=1)) - W
    return scipy.sparse.linalg.cg(A, f.ravel(), rtol=1e-8)[0].reshape(f.shape)


def run(quick):
    header("Term", "Grid", "Iterations", "Poisson solves", "Peak (MB)")
    for label, (shape, _) in TERMS.items():
        f = source_for(label, shrink(shape, quick))

        def action(label=label, f=f):
            return solve(label, f)

        unit, spent, solution = against_unit(f.shape, action, seconds=2)
        row(label, name(f.shape), solution.iterations, spent / unit, peak_bytes(action) / 1e6)
    print()
    header("Problem", "Grid", "Time, as a share of SciPy's", "Peak, as a share of SciPy's")
    f = source(shrink((256, 256), quick)) - 1
    actions = [lambda: nonlocal_means(f), lambda: nonlocal_means_by_scipy(f)]
    ours, theirs = np.median([[timed(action)[0] for action in actions] for _ in range(5)], axis=0)
    peaks = [peak_bytes(action) for action in actions]
    row("nonlocal means, 11 × 11 window", name(f.shape), ours / theirs, peaks[0] / peaks[1])

"""One row for each feature beyond the paper's box, with σ = 0.05 and λ = 1000 unless it says."""

import numpy as np
from measure import against_unit, header, name, peak_bytes, row, shrink, source, timed

import nonlocal_ops as nl


class Shifted(nl.ConvolutionKernel):
    def at(self, offset):
        z = (offset - [0.02, 0.0]) / 0.05
        return np.exp(-0.5 * (z[..., 0] ** 2 + z[..., 1] ** 2)) / (2 * np.pi * 0.05**2)


class Modulated(nl.Kernel):
    def evaluate(self, x, y):
        square = (x[..., 0] - y[..., 0]) ** 2 + (x[..., 1] - y[..., 1]) ** 2
        return (1 + x[..., 0] * y[..., 1]) * np.exp(-square / 0.02) / (0.02 * np.pi)


def laplacian(grid, *arguments, **options):
    return -nl.FiniteDifferenceLaplacian(grid, *arguments, **options)


def fractional(s):
    return lambda grid: {"local": nl.FractionalLaplacian(grid, s), "kernel": None, "lam": 0.0}


MIXED = [nl.Periodic(), (nl.Dirichlet(lambda x, y: 1e-3 * np.sin(2 * np.pi * x)), nl.Neumann(0.01))]
FEATURES = {
    "Dirichlet box": lambda g: {},
    "Neumann box": lambda g: {"local": laplacian(g, nl.Neumann())},
    "periodic box": lambda g: {"local": laplacian(g, nl.Periodic())},
    "periodic box and padding": lambda g: {
        "local": laplacian(g, nl.Periodic()),
        "extension": nl.PeriodicPadding(),
    },
    "mixed sides with data": lambda g: {"local": laplacian(g, MIXED)},
    "uneven kernel": lambda g: {"kernel": Shifted()},
    "λ from 500 to 1500": lambda g: {"lam": lambda x, y: 1e3 + 500 * np.sin(6 * x) * np.cos(4 * y)},
    "λ from 0 to 2000": lambda g: {"lam": lambda x, y: 2e3 * x * y},
    "`-2 Δ + 30`": lambda g: {"local": 2 * laplacian(g) + nl.Multiplication(g, 30.0)},
    "`-Δ + c(x)`": lambda g: {
        "local": laplacian(g) + nl.Multiplication(g, lambda x, y: 500 * x * y)
    },
    "Fredholm, λ = 1": lambda g: {"local": nl.Identity(g), "lam": 1.0},
    "`order=4`": lambda g: {"local": laplacian(g, order=4)},
    "disc": lambda g: {},
    "`NonlocalDiffusion`, no G": lambda g: {
        "local": nl.NonlocalDiffusion(g, nl.GaussianKernel(0.02)),
        "kernel": None,
        "lam": 0.0,
    },
    "`FractionalLaplacian`, s = ¼, no G": fractional(0.25),
    "`FractionalLaplacian`, s = ½, no G": fractional(0.5),
    "`FractionalLaplacian`, s = ¾, no G": fractional(0.75),
    "`FractionalLaplacian`, s = ½, on the disc": fractional(0.5),
    "general kernel, σ = 0.1": lambda g: {"kernel": Modulated()},
}


def build(label, f):
    region = (lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.48) if "disc" in label else None
    grid = nl.Grid(f.shape, region=region)
    return nl.Problem(
        grid, f, **({"kernel": nl.GaussianKernel(0.05), "lam": 1e3} | FEATURES[label](grid))
    )


def run(quick):
    header(
        "Feature",
        "Grid",
        "Iterations",
        "At a quarter the side",
        "Poisson solves",
        "Peak (MB)",
        "`analyze()` (s)",
    )
    for label in FEATURES:
        f = source(shrink((257, 257) if label.startswith("general") else (1025, 1025), quick))

        def action(label=label, f=f):
            return build(label, f).solve()

        unit, spent, solution = against_unit(f.shape, action, seconds=2)
        coarse = action(f=f[::4, ::4]).iterations
        analysis = timed(solution.problem.analyze)[0]
        row(
            label,
            name(f.shape),
            solution.iterations,
            coarse,
            spent / unit,
            peak_bytes(action) / 1e6,
            analysis,
        )

"""Linear systems of two fields. The unit is a Poisson solve for one field."""

import numpy as np
from features import laplacian
from measure import against_unit, header, name, peak_bytes, row, shrink, source

import nonlocal_ops as nl


def coupled(grid, f, strength):
    L, G = laplacian(grid), nl.NonlocalOperator(grid, nl.GaussianKernel(0.05))
    H = nl.NonlocalOperator(grid, nl.GaussianKernel(0.1))
    block = nl.BlockOperator([[L + 1e3 * G, strength * H], [-strength * G, 2 * L + 500 * H]])
    return nl.Problem(grid, [f, f.T], local=block)


def exchanging(grid, f):
    L, rate = laplacian(grid), 1e3 * nl.Identity(grid)
    return nl.Problem(
        grid, [f, f.T], local=nl.BlockOperator([[L + rate, -rate], [-rate, L + rate]])
    )


class Bond(nl.ConvolutionKernel):
    def __init__(self, a, b, horizon):
        self.a, self.b, self.reach = a, b, horizon

    def at(self, z):
        r = np.linalg.norm(z, axis=-1)
        stiffness = 3 / (np.pi * self.reach**3)
        return stiffness * (r < self.reach) * z[..., self.a] * z[..., self.b] / r**3


def peridynamics(grid, f):
    horizon = 3 * grid.spacing[0]
    rows = [[nl.NonlocalDiffusion(grid, Bond(a, b, horizon)) for b in (0, 1)] for a in (0, 1)]
    outside = [lambda x, y: x * x, lambda x, y: x * y]
    return nl.Problem(grid, [f, f.T], local=nl.BlockOperator(rows), exterior=outside)


CASES = {
    "Laplacians and Gaussians, coupling 10³": (1025, lambda g, f: coupled(g, f, 1e3)),
    "Laplacians and Gaussians, coupling 10⁵": (1025, lambda g, f: coupled(g, f, 1e5)),
    "Laplacians and a constant exchange": (1025, exchanging),
    "peridynamics, a horizon of three cells": (513, peridynamics),
}


def run(quick):
    header("System", "Grid", "Iterations", "At a quarter the side", "Poisson solves", "Peak (MB)")
    for label, (n, build) in CASES.items():
        f = source(shrink((n, n), quick))

        def action(build=build, f=f):
            return build(nl.Grid(f.shape), f).solve()

        unit, spent, solution = against_unit(f.shape, action, seconds=2)
        counts = solution.iterations, action(f=f[::4, ::4]).iterations
        row(label, name(f.shape), *counts, spent / unit, peak_bytes(action) / 1e6)

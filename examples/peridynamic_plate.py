"""Bond-based peridynamics: the displacement of a clamped plate that is pushed at its centre."""

import matplotlib.pyplot as plt
import numpy as np

import nonlocal_ops as nl
from nonlocal_ops.plotting import plot_field


class Bond(nl.ConvolutionKernel):
    reach = 0.05

    def __init__(self, a, b):
        self.a, self.b = a, b

    def at(self, z):
        r, c = np.linalg.norm(z, axis=-1), 3 / (np.pi * self.reach**3)
        return c * (r < self.reach) * z[..., self.a] * z[..., self.b] / r**3


grid = nl.Grid((129, 129))
x, y = grid.coordinates
plate = nl.BlockOperator([[nl.NonlocalDiffusion(grid, Bond(a, b)) for b in (0, 1)] for a in (0, 1)])
push = 100 * np.exp(-400 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
u = nl.Problem(grid, [push, 0.0], local=plate).solve().u
print(f"the centre moves by {u[0, 64, 64]:.3f}")

figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, component, title in zip(panels, u, ("along the push", "across it"), strict=True):
    plot_field(grid, component, ax=ax, orientation="cartesian").set_title(f"Displacement {title}")
figure.savefig("peridynamic_plate.png", dpi=150)

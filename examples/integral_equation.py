"""Love's equation for two charged discs: a Fredholm equation of the second kind."""

import matplotlib.pyplot as plt
import numpy as np

import nonlocal_ops as nl


class Love(nl.RadialKernel):
    def __init__(self, gap):
        self.gap = gap

    def profile(self, r):
        return self.gap / (np.pi * (self.gap**2 + r**2))


grid = nl.Grid(2049, (-1, 1))
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for gap in (0.25, 0.5, 1.0):
    solution = nl.Problem(grid, 1.0, kernel=Love(gap), lam=-1.0, local=nl.Identity(grid)).solve()
    solution.plot(ax, label=f"gap {gap}")
    print(f"gap {gap}: u(0) = {solution.u[1024]:.6f}, u(1) = {solution.u[-1]:.6f}")
ax.legend()
figure.savefig("integral_equation.png", dpi=80)

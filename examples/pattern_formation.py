"""u_t = D Δu + u (1 - G u): the nonlocal Fisher-KPP equation on a periodic square.

G u is the mean of the density u over a disc. Competition at a distance breeds clusters.
"""

import numpy as np

import nonlocal_ops as nl

grid = nl.Grid((97, 97), [(0, 5), (0, 5)], periodic=True)
G = nl.NonlocalOperator(grid, nl.TopHatKernel(0.5))
diffusion = -4e-4 * nl.FiniteDifferenceLaplacian(grid)
flow = nl.Evolution(nl.Problem(grid, 0.0, local=diffusion), lambda u: u * (1 - G @ u))

start = 1 + 0.1 * np.random.default_rng(0).standard_normal(grid.shape)
trajectory = flow.run(start, np.linspace(0, 120, 25), tol=1e-4)
print(f"the greatest density at the end is {trajectory.u[-1].max():.0f}")

figure = trajectory.plot(snapshots=3, orientation="cartesian").figure
figure.savefig("pattern_formation.png", dpi=150)
trajectory.animate("pattern_formation.gif", orientation="cartesian")

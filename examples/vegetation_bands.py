"""Klausmeier's model of plants u and water w on a dry hillside, with seeds that disperse far.

    u_t = u² w - m u + c (G u - u) + e Δu     plants take up water, die, and spread
    w_t = a - w - u² w + v w_x + d Δw         water rains down, evaporates, and runs downhill

G is the convolution with a Gaussian. The slope rises to the right.
"""

import numpy as np

import nonlocal_ops as nl

m, c, e, a, v, d = 0.45, 1.0, 0.1, 1.0, 20.0, 10.0

grid = nl.Grid((81, 41), [(0, 100), (0, 50)], periodic=True)
laplacian, identity = nl.FiniteDifferenceLaplacian(grid), nl.Identity(grid)
G = nl.NonlocalOperator(grid, nl.GaussianKernel(1.5))
dispersal = nl.Problem(grid, 0.0, local=(m + c) * identity - c * G - e * laplacian)
runoff = identity - v * nl.Derivative(grid, 0) - d * laplacian


def uptake(state):
    u, w = state
    return [u**2 * w, -(u**2) * w]


flow = nl.Evolution([dispersal, nl.Problem(grid, a, local=runoff)], uptake)
plants = 1.6 + 0.3 * np.random.default_rng(0).standard_normal(grid.shape)
trajectory = flow.run([plants, 0.28], [0, 15, 40], tol=0.05)
print(f"the greatest density of plants at the end is {trajectory.u[-1, 0].max():.0f}")

figure = trajectory.plot(orientation="cartesian", cmap="YlGnBu").figure
figure.set_size_inches(10, 4.2)
figure.suptitle("Plants (above) and water (below)")
figure.savefig("vegetation_bands.png", dpi=150)

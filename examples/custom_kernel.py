"""A custom kernel is one method. This one excites nearby and inhibits further away."""

import matplotlib.pyplot as plt
import numpy as np

import nonlocal_ops as nl
from nonlocal_ops import plotting, testing


class MexicanHat(nl.RadialKernel):
    def __init__(self, width):
        self.width = width

    def profile(self, r):
        q = 0.5 * (r / self.width) ** 2
        return (1 - q) * np.exp(-q) / (np.pi * self.width**2)


kernel = MexicanHat(0.04)
testing.check_kernel(kernel)

grid = nl.Grid((257, 257))
problem = nl.Problem(
    grid,
    source=lambda x, y: np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.002),
    kernel=kernel,
    lam=-600.0,
)
solution = problem.solve()
print(solution)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
plotting.plot_kernel(kernel, grid, ax=left).set_title("the kernel")
plotting.plot_symbol(kernel, grid, ax=middle).set(title="its symbol", xlim=(0, 150))
solution.plot(right).set_title("the response to a spot")
figure.savefig("custom_kernel.png", dpi=80)

import types

import numpy as np
import pytest
import scipy.signal
import truth

import nonlocal_ops as nl
from nonlocal_ops.structure.convolution.fourier import ByModes


def reference(grid, kernel, padding, u):
    w = truth.weights(kernel, grid)
    for axis, n in enumerate(grid.shape):
        padded = truth.padded_axis(padding, n, w.shape[axis] // 2)
        u = np.moveaxis(np.tensordot(padded, u, (1, axis)), 0, axis)
    return scipy.signal.fftconvolve(u, w, mode="valid")


class Shifted(nl.ConvolutionKernel):
    def __init__(self, width):
        self.width = width

    def at(self, offset):
        return np.exp(-np.sum((offset / self.width - 0.8) ** 2, axis=-1))


@pytest.mark.parametrize("padding", truth.PADDINGS)
@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        ((301, 450), nl.GaussianKernel(0.002)),
        ((301, 450), nl.GaussianKernel((0.01, 0.1))),
        ((301, 450), nl.GaussianKernel((0.2, 0.004))),
        ((301, 450), Shifted(0.1)),
        ((301, 450), Shifted(0.01)),
        ((70, 97, 40), nl.GaussianKernel((0.01, 0.1, 0.02))),
    ],
    ids=repr,
)
def test_every_method_gives_the_same_convolution(shape, kernel, padding):
    grid = nl.Grid(shape)
    u = 1 + truth.random(shape)
    plan = nl.NonlocalOperator(grid, kernel, truth.PADDINGS[padding])._convolution
    methods = [plan.by_fft, plan.by_axes]
    if max(plan.compact.reach) < 10:
        methods.append(types.SimpleNamespace(add_to=plan._add_copies))
    if plan.own_basis:
        methods.append(ByModes(plan.own_basis, plan.symbol(plan.own_basis)))
    expected = reference(grid, kernel, padding, u)
    for method in methods:
        out = expected.copy()
        method.add_to(out, u, 2.0)
        assert np.abs(out - 3 * expected).max() < 1e-13 * truth.weights(kernel, grid).sum()


@pytest.mark.parametrize("padding", ["zero", "replicate"])
@pytest.mark.parametrize("kernel", [nl.GaussianKernel(0.05), Shifted(0.03)], ids=repr)
def test_a_long_line_is_filtered_by_its_few_frequencies(kernel, padding):
    grid, u = nl.Grid(70_001), 1 + truth.random(70_001)
    G = nl.NonlocalOperator(grid, kernel, truth.PADDINGS[padding])
    offsets = np.arange(-35_000, 35_001) * grid.spacing[0]
    padded = np.pad(u, 35_000, "edge")
    if padding == "zero":
        padded = np.pad(u * truth.trapezoid(grid) / grid.cell_volume, 35_000)
    weights = kernel.at(offsets[:, None]) * grid.cell_volume
    truth.assert_close(G @ u, scipy.signal.fftconvolve(padded, weights, "valid"), 1e-13)
    assert "_low_pass" in vars(G._convolution.by_fft)

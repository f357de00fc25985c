import numpy as np
import pytest
import scipy.ndimage
import truth
from truth import GRIDS, PADDINGS

import nonlocal_ops as nl

KERNELS = [
    nl.GaussianKernel(0.12),
    nl.GaussianKernel(0.7),
    nl.ExponentialKernel(0.11),
    nl.TopHatKernel(0.27),
    truth.Tent(0.35),
    truth.Tent(2.6),
    truth.Bell(0.2),
    truth.Drift(),
    truth.Drift(0.5),
    truth.Tilted(),
]


@pytest.mark.parametrize("ndim", GRIDS)
@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_agrees_with_the_definition(kernel, padding, ndim):
    grid = GRIDS[ndim]
    G = nl.NonlocalOperator(grid, kernel, PADDINGS[padding])
    expected = truth.nonlocal_matrix(grid, kernel, padding)
    size = np.abs(truth.weights(kernel, grid)).sum()
    # In 3-D both sides find the top-hat's covered volumes by quadrature.
    tolerance = size * (5e-5 if isinstance(kernel, nl.TopHatKernel) and ndim == 3 else 1e-12)
    w = truth.trapezoid(grid)
    adjoint = expected.T * w / w[:, None]
    assert np.abs(G.to_dense() - expected).max() <= tolerance
    assert np.abs(G.adjoint().to_dense() - adjoint).max() <= 8 * tolerance
    assert G.is_self_adjoint() == (np.abs(adjoint - expected).max() < 1e-13 * size)
    root = np.sqrt(w)
    assert np.linalg.norm(root[:, None] * expected / root, 2) <= G.norm_estimate() + tolerance


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize(
    "kernel", [nl.GaussianKernel(2.5), nl.GaussianKernel(9.0), nl.ExponentialKernel(1.0)], ids=repr
)
@pytest.mark.parametrize("grid", [nl.Grid(6), nl.Grid((4, 5))], ids=repr)
def test_kernels_far_wider_than_the_box(grid, kernel, padding):
    G = nl.NonlocalOperator(grid, kernel, PADDINGS[padding])
    assert np.abs(G.to_dense() - truth.nonlocal_matrix(grid, kernel, padding)).max() < 1e-13


@pytest.mark.parametrize("kernel", [nl.GaussianKernel(1e6), nl.ExponentialKernel(1e4)], ids=repr)
def test_a_huge_kernel_averages_over_the_box(kernel):
    grid = nl.Grid((33, 17))
    u = 1 + truth.random(grid.shape)
    mean = grid.inner(u, np.ones(grid.shape))
    assert nl.NonlocalOperator(grid, kernel, nl.ReflectPadding()) @ u == pytest.approx(mean)
    peak = kernel.at(np.zeros(2))
    assert (nl.NonlocalOperator(grid, kernel) @ u) / peak == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize("shape", [(40,), (23, 31), (9, 14, 11)])
@pytest.mark.parametrize(
    ("padding", "mode"), [("reflect", "mirror"), ("replicate", "nearest"), ("zero", "constant")]
)
def test_gaussian_matches_ndimage(shape, padding, mode):
    sigma = (2.3, 0.8, 6.0)[: len(shape)]
    u = truth.random(shape)
    if padding == "zero":
        u *= truth.interior(nl.Grid(shape)).reshape(shape)
    G = nl.NonlocalOperator(
        nl.Grid(shape, spacing=1.0), nl.GaussianKernel(sigma, 4.0), PADDINGS[padding]
    )
    truth.assert_close(G @ u, scipy.ndimage.gaussian_filter(u, sigma, mode=mode))


def test_replicate_padding_is_zero_padding_on_dirichlet_functions():
    grid, kernel = GRIDS[2], nl.GaussianKernel(0.2)
    replicate = nl.NonlocalOperator(grid, kernel, nl.ReplicatePadding())
    u = truth.random(grid.shape) * truth.interior(grid).reshape(grid.shape)
    truth.assert_close(replicate @ u, nl.NonlocalOperator(grid, kernel) @ u)
    assert not replicate.is_self_adjoint()
    assert (replicate - nl.FiniteDifferenceLaplacian(grid)).is_self_adjoint()


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32, bool])
def test_other_dtypes_act_as_floats(dtype):
    grid = GRIDS[2]
    u = np.random.default_rng(0).integers(0, 255, grid.shape).astype(dtype)
    for A in (
        nl.NonlocalOperator(grid, nl.GaussianKernel(0.2)),
        nl.FiniteDifferenceLaplacian(grid),
    ):
        assert np.array_equal(A.apply(u), A.apply(u.astype(float)))


def test_eigenvalues_of_the_exponential_kernel():
    class Laplace(nl.RadialKernel):
        def profile(self, r):
            return np.exp(-r)

    values = nl.NonlocalOperator(nl.Grid(4097), Laplace()).eigenvalues(3)
    assert values == pytest.approx([0.7388108094, 0.1380037754, 0.0450884873], abs=3e-8)


@pytest.mark.parametrize("ndim", GRIDS)
def test_general_kernel_and_mixed_sums(ndim):
    grid, wavy, bell = GRIDS[ndim], truth.Wavy(), nl.GaussianKernel(0.2)
    K, B, w = *(truth.nonlocal_matrix(grid, k) for k in (wavy, bell)), truth.trapezoid(grid)
    G = nl.NonlocalOperator(grid, wavy - 0.5 * bell)
    truth.assert_close(G.to_dense(), K - 0.5 * B)
    truth.assert_close(G.adjoint().to_dense(), K.T * w / w[:, None] - 0.5 * B)
    symmetric = nl.NonlocalOperator(grid, wavy.symmetrized())
    truth.assert_close(symmetric.to_dense(), (K + K.T * w / w[:, None]) / 2)
    assert symmetric.is_self_adjoint()
    assert not G.is_self_adjoint()
    with pytest.raises(ValueError, match="ZeroPadding"):
        nl.NonlocalOperator(grid, wavy, nl.ReflectPadding())

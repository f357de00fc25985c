import sys

import numpy as np
import pytest
import truth

import nonlocal_ops as nl

xr = pytest.importorskip("xarray")

GRID = nl.Grid((9, 9), [(0, 1), (2, 5)])
VALUES = 2 + np.tanh(truth.random(GRID.shape))
FIELD = xr.DataArray(VALUES, dict(zip("xy", GRID.axes, strict=True)))
KERNEL = nl.GaussianKernel(0.5)


@pytest.mark.parametrize(
    "use",
    [
        lambda a: nl.Problem(GRID, a).solve().u,
        lambda a: nl.Problem(GRID, lambda x, y: a).solve().u,
        lambda a: nl.Problem(GRID, 1.0, kernel=KERNEL, lam=a).solve().u,
        lambda a: nl.Problem(GRID, 1.0).solve(nl.GMRESSolver(tol=1e9), initial=a).u,
        lambda a: nl.Problem(GRID, 1.0).defect(a),
        lambda a: nl.Grid(GRID.shape, GRID.bounds, region=a > 2).inside,
        lambda a: nl.NonlocalOperator(GRID, KERNEL) @ a,
        lambda a: nl.Multiplication(GRID, a).values,
        lambda a: GRID.inner(a, VALUES),
        lambda a: nl.Evolution(nl.Problem(GRID, 0.0)).run(a, [0.01]).u,
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_field_is_aligned_by_name_and_coordinate(use):
    expected = use(VALUES)
    renamed = FIELD.rename(x="east", y="north")
    for field in (FIELD.T, FIELD.T.drop_vars(["x", "y"]), FIELD[:, ::-1].T, renamed.T):
        assert np.array_equal(use(field), expected)


def test_three_axes_and_absent_dims():
    grid = nl.Grid((4, 5, 6))
    values = truth.random(grid.shape)
    field = xr.DataArray(values, dims=("x", "y", "z"))
    assert np.array_equal(grid.sample(field.transpose("z", "x", "y")), values)
    assert np.array_equal(grid.sample(field[:, 0].T), np.broadcast_to(values[:, :1], grid.shape))
    assert np.array_equal(GRID.sample(FIELD[:, 0]), np.tile(VALUES[:, :1], 9))


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (FIELD.assign_coords(x=np.arange(9)), "coordinate 'x' from 0 to 8"),
        (xr.DataArray(VALUES, dims=("lat", "lon")), "read by position"),
        (xr.DataArray(VALUES[:, :5], dims=("y", "x")), "read by position"),
    ],
)
def test_what_cannot_be_aligned_is_reported(field, message):
    with pytest.warns(UserWarning, match=message):
        assert np.array_equal(nl.Grid(field.shape, GRID.bounds).sample(field), field.values)


def test_a_solution_makes_the_round_trip(tmp_path):
    grid = nl.Grid((9, 7), [(0, 1), (2, 5)], region=lambda x, y: x - 0.8)
    solution = nl.Problem(grid, 1.0).solve()
    field = solution.to_xarray()
    assert (field.dims, field.attrs["residual"]) == (("x", "y"), solution.residual)
    assert field.sel(x=0.25, y=3.5) == solution.u[2, 3]
    assert np.array_equal(field.inside, grid.inside)
    field.to_netcdf(tmp_path / "u.nc", engine="scipy")
    assert np.array_equal(grid.sample(xr.load_dataarray(tmp_path / "u.nc").T), solution.u)
    assert not np.shares_memory(field.values, solution.u)


def test_without_xarray_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        nl.Problem(GRID, 1.0).solve().to_xarray()


@pytest.mark.filterwarnings("error")
def test_a_lazy_source_is_not_loaded_in_silence():
    pytest.importorskip("dask.array")
    lazy, expected = FIELD[:, ::-1].T.chunk(4), nl.Problem(GRID, VALUES).solve().u
    with pytest.warns(UserWarning, match=r"loaded whole.*source\.data.*source\.compute") as heard:
        u = nl.Problem(GRID, lazy).solve(nl.GMRESSolver(tol=1e-12)).u
    assert len(heard) == 1
    assert np.allclose(u, expected)
    assert np.allclose(nl.Problem(GRID, lazy.compute()).solve().u, expected)
    assert np.allclose(nl.Problem(GRID, lazy.sortby("y").T.data).solve().u.compute(), expected)


@pytest.mark.filterwarnings("error")
def test_a_source_too_large_for_memory_is_aligned_and_stays_lazy():
    da = pytest.importorskip("dask.array")
    grid = nl.Grid((2**16, 2**15 + 1))
    y = grid.axes[1][::-1]
    values = da.broadcast_to(da.from_array(y, 512)[:, None], grid.shape[::-1], chunks=(512, 8192))
    source = nl.Problem(grid, xr.DataArray(values, {"y": y}, ("y", "x"))).source
    assert source.shape == grid.shape
    assert np.array_equal(source[5, :3].compute(), grid.axes[1][:3])

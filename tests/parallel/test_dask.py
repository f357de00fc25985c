import os
import tracemalloc

import attrs
import numpy as np
import pytest
import truth

import nonlocal_ops as nl

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

KERNEL = nl.GaussianKernel(0.1)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    import dask

    with dask.config.set(scheduler=client), client.as_current():
        yield


def uneven(f):
    return da.from_array(f, chunks=tuple((1, n // 3, n - 1 - n // 3) for n in f.shape))


def compare(shape, sides=None, scale=1.0, solver=None, **options):
    grid, f = nl.Grid(shape), scale * (1 + truth.random(shape))
    if sides:
        options["local"] = 2 * nl.Identity(grid) - nl.FiniteDifferenceLaplacian(
            grid, truth.boundary(sides)
        )
    local = nl.Problem(grid, f, **({"kernel": KERNEL, "lam": 500.0} | options))
    solution, expected = attrs.evolve(local, source=uneven(f)).solve(solver), local.solve(solver)
    assert isinstance(solution.u, da.Array)
    assert max(solution.u.chunks[0]) < shape[0] / 2
    u = solution.u.compute()
    truth.assert_close(u, expected.u, 1e-9)
    assert solution.residual == pytest.approx(local.residual(u), rel=0.02, abs=1e-12)
    assert grid.norm(u - expected.u) <= solution.error_bound
    return solution, expected


@pytest.mark.parametrize("padding", truth.PADDINGS)
def test_a_cluster_agrees_with_memory(on_cluster, padding):
    solution, expected = compare((41, 30, 19), extension=truth.PADDINGS[padding])
    assert solution.iterations == expected.iterations


@pytest.mark.parametrize(
    "case",
    [
        {"shape": (300, 257)},
        {
            "shape": (300, 257),
            "kernel": nl.GaussianKernel(0.004),
            "lam": 1e5,
            "extension": nl.PeriodicPadding(),
        },
        {"shape": (300, 257), "kernel": nl.GaussianKernel((0.2, 0.003), truncate=4.0)},
        {"shape": (130, 110, 120), "kernel": nl.GaussianKernel(0.008), "lam": 1e4},
        {"shape": (33, 40), "kernel": 16 * truth.Bell(0.1) - 0.3 * nl.GaussianKernel(0.2)},
        {"shape": (33, 20, 9), "sides": ["PP", "DN", "NN"]},
        {"shape": (33, 20), "sides": ["NN", "PP"], "extension": nl.ReflectPadding()},
        {"shape": (3, 3), "kernel": None, "lam": 0.0},
        {"shape": (33, 20), "lam": -10.0},
        {"shape": (33, 20), "scale": 1e200},
        {"shape": (33, 20), "scale": 1e-200},
        {"shape": (33, 20), "scale": 0.0},
        {"shape": (33, 20), "solver": nl.AutomaticSolver(tol=1e-20)},
    ],
    ids=range(13),
)
def test_other_problems_agree_with_memory(case):
    assert compare(**case)[0].converged


class Shifted(nl.ConvolutionKernel):
    def at(self, offset):
        return 20 * np.exp(-np.sum((offset - 0.03) ** 2, axis=-1) / 0.02)


class OwnLaplacian(nl.Operator):
    def __init__(self, grid):
        super().__init__(grid, boundary=nl.Dirichlet())

    def apply(self, u):
        return -nl.FiniteDifferenceLaplacian(self.grid).apply(u)

    def adjoint(self):
        return self

    def facts(self):
        return nl.Facts(True)

    def symbol(self, angles):
        return sum(
            (2 * np.sin(t / 2) / h) ** 2 for t, h in zip(angles, self.grid.spacing, strict=True)
        )


def laplacian(*arguments, **options):
    return lambda grid: -nl.FiniteDifferenceLaplacian(grid, *arguments, **options)


DATA = [
    (nl.Dirichlet(lambda x, y, *z: 1 + y), nl.Neumann(lambda x, y, *z: np.cos(3 * y))),
    (nl.Neumann(0.5), nl.Dirichlet(2.0)),
]


@pytest.mark.parametrize(
    ("shape", "local", "options"),
    [
        ((130, 97), None, {"kernel": Shifted()}),
        ((130, 97), None, {"kernel": nl.ExponentialKernel(0.2)}),
        ((130, 97), None, {"lam": lambda x, y: 1e3 * np.exp(x * y)}),
        ((130, 97), None, {"lam": -500.0}),
        ((40, 33), laplacian(order=4), {}),
        ((40, 33), OwnLaplacian, {}),
        ((40, 33), laplacian(nl.Robin(2.0, 1.0)), {}),
        ((40, 33), laplacian(DATA), {}),
        ((40, 33), laplacian(nl.Dirichlet(lambda x, y: x * y), order=4), {}),
        ((40, 33), laplacian(nl.Dirichlet(1.0)), {"extension": nl.ReplicatePadding()}),
        ((21, 18, 9), laplacian([*DATA, nl.Periodic()]), {"extension": nl.ReflectPadding()}),
    ],
    ids=range(11),
)
def test_what_takes_a_correction_in_memory_runs_on_dask(shape, local, options):
    grid, f = nl.Grid(shape), 1 + truth.random(shape)
    options = {"kernel": KERNEL, "lam": 500.0, "local": local and local(grid)} | options
    problem = nl.Problem(grid, f, **options)
    solution = attrs.evolve(problem, source=uneven(f)).solve()
    u = solution.u.compute()
    truth.assert_close(u, problem.solve(nl.GMRESSolver(tol=1e-11)).u, 1e-6)
    assert solution.residual == pytest.approx(problem.residual(u), rel=0.02, abs=1e-11)


@pytest.mark.parametrize("sigma", [0.1, 0.004])
def test_what_is_sent_to_the_workers_directly_stays_there(on_cluster, monkeypatch, sigma):
    monkeypatch.setattr("nonlocal_ops.inverse.slabs.LARGEST_LITERAL", 0)
    assert compare((300, 257), kernel=nl.GaussianKernel(sigma))[0].converged


def test_large_boundary_data_stay_out_of_the_graph(on_cluster, recwarn):
    grid = nl.Grid((3, 900, 900))
    local = -nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(lambda x, y, z: x + y * z))
    u = nl.Problem(grid, da.zeros(grid.shape), local=local).solve().u
    x, y, z = grid.coordinates
    truth.assert_close(u.compute(), x + y * z, 1e-7)
    assert not [w for w in recwarn if "graph" in str(w.message)]


def test_a_neumann_box_is_proved_coercive_by_its_kernel():
    grid = nl.Grid((33, 20))
    options = {"kernel": KERNEL, "local": -nl.FiniteDifferenceLaplacian(grid, nl.Neumann())}
    u = nl.Problem(grid, da.ones(grid.shape), **options).solve().u.compute()
    truth.assert_close(u, truth.solve(grid, 1.0, KERNEL, 1.0, sides=["NN", "NN"]), 1e-7)


def test_zarr_to_zarr_without_a_field_on_the_client(on_cluster, tmp_path):
    pytest.importorskip("zarr")
    shape = (193, 193, 193)
    da.ones(shape, chunks=50).to_zarr(str(tmp_path / "f.zarr"))
    tracemalloc.start()
    problem = nl.Problem(
        nl.Grid(shape), da.from_zarr(str(tmp_path / "f.zarr")), kernel=KERNEL, lam=100.0
    )
    problem.solve().u.to_zarr(str(tmp_path / "u.zarr"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(shape)
    truth.assert_close(
        da.from_zarr(str(tmp_path / "u.zarr"))[96].compute(),
        attrs.evolve(problem, source=1.0).solve().u[96],
        1e-9,
    )


GRID = nl.Grid((40, 33))


class Oblique(nl.ConvolutionKernel):
    def at(self, offset):
        return np.exp(-30 * np.abs(offset[..., 0] - 2 * offset[..., 1] - 0.1))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"kernel": Oblique()}, "separable"),
        ({"local": nl.FractionalLaplacian(GRID, 0.5)}, "separable"),
        ({"grid": nl.Grid(GRID.shape, region=lambda x, y: x - 0.5)}, "region"),
        ({"solver": nl.GMRESSolver()}, "only the automatic choice"),
        ({"source": da.full(GRID.shape, np.nan)}, "NaN"),
        ({"source": da.ones((3, 3))}, "source has shape"),
    ],
)
def test_other_problems_are_refused(changes, reason):
    with pytest.raises(ValueError, match=reason):
        nl.Problem(
            **({"grid": GRID, "source": da.ones(GRID.shape), "kernel": KERNEL} | changes)
        ).solve()


def test_a_sweep_survives_the_loss_of_a_worker(client, tmp_path):
    marker = tmp_path / "lost"

    class Scripted(nl.RadialKernel):
        def profile(self, r):
            return np.exp(-30 * r**2)

    class EndsItsWorkerOnce(nl.Solver):
        def solve(self, problem, initial=None):
            if not marker.exists():
                marker.touch()
                os._exit(1)
            return nl.AutomaticSolver().solve(problem)

    problems = [nl.Problem(GRID, 1.0, kernel=Scripted(), lam=float(lam)) for lam in range(12)]
    expected = nl.sweep(problems)
    problems[5] = attrs.evolve(problems[5], solver=EndsItsWorkerOnce())
    for solution, local in zip(nl.sweep(problems, client.get_executor()), expected, strict=True):
        truth.assert_close(solution.u, local.u)
    assert marker.exists()

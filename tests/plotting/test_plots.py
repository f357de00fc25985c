import matplotlib.pyplot as plt
import numpy as np
import pytest
import truth
from PIL import Image

import nonlocal_ops as nl
from nonlocal_ops import plotting

KERNEL = nl.GaussianKernel(0.2)


@pytest.fixture
def ax():
    yield plt.figure().add_subplot()
    plt.close("all")


def problem(ndim, **changes):
    return nl.Problem(truth.GRIDS[ndim], 1.0, **({"kernel": KERNEL, "lam": 3.0} | changes))


def curves(ax):
    return [line.get_ydata() for line in ax.lines]


def test_solutions_show_their_values(ax):
    line, volume = problem(1).solve(), problem(3).solve()
    assert line.plot(ax=ax) is ax
    assert np.array_equal(curves(ax)[0], line.u)
    slices = [image.get_array() for image in volume.plot().images]
    assert all(map(np.array_equal, slices, [volume.u[2], volume.u[:, 3], volume.u[:, :, 2]]))


@pytest.mark.parametrize(
    ("orientation", "corner"), [("image", (0.9, 0.9)), ("cartesian", (0.1, 0.9))]
)
def test_a_picture_is_upright(orientation, corner, ax, tmp_path):
    pixels = np.zeros((30, 40), np.uint8)
    pixels[:10, 28:] = 255  # the top right
    Image.fromarray(pixels).save(tmp_path / "f.png")
    f = nl.read_field(tmp_path / "f.png")
    grid = nl.Grid(f.shape)
    nl.Problem(grid, f, local=nl.Identity(grid)).solve().plot(
        ax, orientation=orientation, cmap="gray"
    )
    ax.figure.canvas.draw()
    screen = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, 0]
    for place in [(0.1, 0.1), (0.1, 0.9), (0.9, 0.1), (0.9, 0.9)]:
        x, y = ax.transAxes.transform(place).astype(int)
        assert (screen[y, x] > 200) == (place == corner)


def test_bounds(ax):
    solution = problem(1).solve(nl.MonotoneSolver())
    assert plotting.plot_bounds(solution, ax=ax) is ax
    truth.assert_close(curves(ax)[0], truth.solve(truth.GRIDS[1], 1.0, KERNEL, 0.0))
    assert np.array_equal(curves(ax)[1], solution.u)


def test_history_with_its_rate(ax):
    solution = problem(1).solve(nl.FixedPointSolver())
    assert plotting.plot_history(solution, rate=0.9, ax=ax) is ax
    assert np.array_equal(curves(ax)[0], solution.history)
    assert curves(ax)[1][2] == pytest.approx(0.81)


def test_kernel_and_symbol(ax):
    grid = nl.Grid((65, 33), [(0, 4), (0, 4)])
    assert (
        plotting.plot_kernel(KERNEL, grid, ax=ax) is plotting.plot_symbol(KERNEL, grid, ax=ax) is ax
    )
    omega, g = ax.lines[1].get_data()
    assert curves(ax)[0].max() == pytest.approx(1 / (2 * np.pi * 0.04))
    assert g == pytest.approx(np.exp(-0.02 * omega**2), abs=1e-12)


def test_paddings(ax):
    assert plotting.plot_paddings(ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        type(p).__name__ for p in truth.PADDINGS.values()
    ]


def test_spectrum(ax):
    assert plotting.plot_spectrum(problem(2), ax=ax) is ax
    truth.assert_close(
        curves(ax)[0], np.linalg.eigvalsh(truth.unknowns_matrix(truth.GRIDS[2], KERNEL, 3.0))
    )
    assert (
        plotting.plot_spectrum(problem(2, kernel=truth.Drift(), lam=300.0)).get_ylabel()
        == "imaginary part"
    )


def test_stable_region(ax):
    assert plotting.plot_stability(problem(1), [1.0, 1e4], ax=ax) is ax
    edge = 2 / np.linalg.eigvalsh(truth.unknowns_matrix(truth.GRIDS[1], KERNEL, 1e4))[-1]
    assert np.isclose(ax.collections[0].get_paths()[0].vertices, [edge, 1e4]).all(axis=1).any()


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_trajectories_plot_and_animate(ndim, ax, tmp_path):
    run = nl.Evolution(problem(ndim)).run(0.0, np.linspace(0, 0.05, 5))
    assert run.plot(ax=ax) is ax
    shown = ax.collections[0].get_array()[-1] if ndim == 1 else ax.images[-1].get_array()
    assert np.array_equal(shown, run.u[-1] if ndim < 3 else run.u[-1, :, :, 2])
    run.animate(tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 5

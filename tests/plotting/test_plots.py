import base64
import io
import warnings

import attrs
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


def drifting(speed):
    """Return -u'' + speed u' on 99 unknowns, with its eigenvalues in closed form."""
    grid, h = nl.Grid(101), 0.01
    local = -nl.FiniteDifferenceLaplacian(grid) + speed * nl.Derivative(grid)
    cosines = np.cos(np.pi * h * np.arange(1, 100))
    exact = 2 / h**2 * (1 - np.sqrt(1 - (speed * h / 2) ** 2) * cosines)
    return nl.Problem(grid, 1.0, local=local), exact


def test_spectrum_under_a_weak_drift_is_right_and_has_no_caveat(ax):
    weak, exact = drifting(10.0)
    with warnings.catch_warnings(action="error"):
        plotting.plot_spectrum(weak, ax=ax)
    np.testing.assert_allclose(curves(ax)[0], exact, rtol=1e-8)
    assert ax.lines[0].get_label() == "eigenvalues"


@pytest.mark.parametrize("options", [{}, {"label": "mine"}])
def test_spectrum_says_when_rounding_decides_it(ax, options):
    strong, exact = drifting(150.0)
    with pytest.warns(Warning, match="ill-conditioned"):
        plotting.plot_spectrum(strong, ax=ax, **options)
    assert np.abs(curves(ax)[0]).max() > 0.01 * exact.max()  # the true imaginary parts are 0
    (entry,) = ax.get_legend().get_texts()
    assert entry.get_text() == options.get("label", "ill-conditioned eigenvalues")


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


def colour_at(image, value):
    return np.array(image.to_rgba(value)[:3])


def test_a_small_negative_ring_is_blue_and_zero_is_white(ax):
    grid = nl.Grid((33, 33))
    spot = grid.sample(lambda x, y: np.exp(-200 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)))
    solution = nl.Problem(grid, spot, kernel=nl.GaussianKernel(0.08), lam=3000.0).solve()
    (image,) = solution.plot(ax).images
    assert -0.2 < solution.u.min() / solution.u.max() < 0
    assert colour_at(image, 0.0).min() > 0.95
    assert colour_at(image, solution.u.min()).argmax() == 2
    assert colour_at(image, solution.u.min())[0] < 0.1
    assert (image.colorbar.get_ticks() < 0).any()


@pytest.mark.parametrize(
    ("least", "options", "cmap", "zero"),
    [
        (-1e-12, {}, "viridis", 0.0),
        (-0.25, {"cmap": "gray"}, "gray", 0.2),
        (-0.25, {"cmap": "coolwarm"}, "coolwarm", 0.5),
        (-0.25, {"vmin": -3}, "viridis", 0.75),
    ],
)
def test_the_scale_diverges_only_where_that_is_wanted(least, options, cmap, zero, ax):
    u = np.linspace(least, 1, 9).reshape(3, 3)
    (image,) = plotting.plot_field(nl.Grid((3, 3)), u, ax=ax, **options).images
    assert np.array_equal(image.get_array(), u)
    assert (image.get_cmap().name, image.norm(0.0)) == (cmap, pytest.approx(zero, abs=1e-9))


def test_slices_have_their_own_ticks_and_labels(ax):
    plotting.plot_field(truth.GRIDS[3], lambda x, y, z: x + y + z, ax=ax, orientation="cartesian")
    frames = ax.child_axes[:3]
    assert [f.get_xlabel() + f.get_ylabel() for f in frames] == ["yz", "xz", "xy"]
    assert frames[0].get_ylim() == pytest.approx((-0.5 - 1 / 12, 1 / 12))
    assert frames[1].get_title() == "y = 0.5"


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_modes(ndim, ax):
    grid = truth.GRIDS[ndim]
    functions = truth.random((3, *grid.shape))
    functions[..., 1] *= 100
    assert plotting.plot_modes(grid, [3.0, 2 + 1j, 2 - 1j], functions + 1j, ax=ax) is ax
    if ndim == 1:
        assert np.array_equal(curves(ax), functions)
        assert ax.lines[0].get_label() == "eigenvalue 3"
    else:
        shown = [panel.images[0].get_array() for panel in ax.figure.axes]
        assert np.array_equal(shown, functions if ndim == 2 else functions[..., 1])
        assert ax.figure.axes[1].get_title().startswith("eigenvalue 2+1j")
    with pytest.raises(ValueError, match="equally long"):
        plotting.plot_modes(grid, [1.0], functions)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_coupled_fields_get_a_panel_each(ndim, ax):
    grid = truth.GRIDS[ndim]
    u = truth.random((3, 2, *grid.shape))
    run = nl.Trajectory(grid, np.arange(3.0), u, 0)
    assert run.plot(ax) is ax
    second = ax.figure.axes[1]
    shown = second.collections[0].get_array()[-1] if ndim == 1 else second.images[-1].get_array()
    assert np.array_equal(shown, u[-1, 1] if ndim < 3 else u[-1, 1, :, :, 2])
    panels = plt.subplots(1, 2)[1]
    plotting.plot_field(grid, u[0], ax=panels)
    assert (panels[1] if ndim == 1 else panels[1].child_axes[-1]).get_ylabel() == "u[1]"
    with pytest.raises(ValueError, match="one axes or 2"):
        run.plot(plt.subplots(1, 3)[1])


@pytest.mark.parametrize(("orientation", "right"), [("image", False), ("cartesian", True)])
def test_an_animation_takes_its_style_and_shows_in_a_notebook(orientation, right):
    grid = nl.Grid((9, 9))
    corner = grid.sample(lambda x, y: (x > 0.6) & (y < 0.4))
    run = nl.Trajectory(grid, np.arange(2.0), np.array([0 * corner, corner]), 0)
    html = run.animate(orientation=orientation, cmap="autumn_r")._repr_html_()
    with Image.open(io.BytesIO(base64.b64decode(html.split("base64,")[1].split('"')[0]))) as gif:
        gif.seek(1)
        red = np.argwhere((np.asarray(gif.convert("RGB")) == (255, 0, 0)).all(axis=-1))
        assert (np.median(red[:, 1]) > gif.width / 2) == right
        assert np.median(red[:, 0]) > gif.height / 2


@pytest.mark.parametrize("name", [r"Mine(cost=$\bad{$)", "from $1 to $2", r"a\$b$", "_Private()"])
@pytest.mark.filterwarnings("error", "ignore:.*deprecated")  # by the parser of an old Matplotlib
def test_a_name_is_shown_as_it_is_written(ax, name):
    plotting.plot_history(attrs.evolve(problem(1).solve(), solver=name), ax=ax)
    other = plotting.plot_paddings(type(name, (nl.ZeroPadding,), {})())
    for shown in (*ax.get_legend().get_texts(), *other.get_yticklabels()):
        with plt.rc_context({"svg.fonttype": "none"}):
            shown.figure.savefig(svg := io.StringIO(), format="svg")
        assert f">{name}</text>" in svg.getvalue().replace("\N{ZERO WIDTH SPACE}", "")
    assert len(ax.get_legend().get_texts()) == 1


def coupled(grid):
    L, one = -nl.FiniteDifferenceLaplacian(grid), nl.Identity(grid)
    return nl.Problem(grid, [1, 2], local=nl.BlockOperator([[L, one], [one, 2 * L]]))


def test_each_field_of_a_mode_has_a_panel_on_the_scale_of_the_mode(ax):
    values, modes = coupled(grid := nl.Grid((7, 6))).local.eigenpairs(2)
    panels = plotting.plot_modes(grid, values, modes, ax=ax).figure.axes
    assert panels[3].get_title() == f"eigenvalue {values[1]:.4g}, u[1]"
    assert np.array_equal(panels[3].images[0].get_array(), modes[1][1])
    assert panels[2].images[0].get_clim() == panels[3].images[0].get_clim()


def test_plots_say_what_they_cannot_show_of_a_system(ax):
    plotting.plot_spectrum(coupled(nl.Grid((41, 41))), ax=ax)
    assert "without their coupling" in ax.lines[0].get_label()
    with pytest.raises(ValueError, match=r"coupled fields.*solution\.plot"):
        plotting.plot_bounds(coupled(nl.Grid(5)).solve(), ax=ax)

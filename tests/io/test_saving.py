import base64
import xml.etree.ElementTree
from pathlib import Path

import attrs
import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops.io import export

FIXTURE = Path(__file__).parent / "data" / "solution_v1.npz"
GRIDS = [
    *truth.GRIDS.values(),
    nl.Grid((4, 7), spacing=0.1),
    nl.Grid((9, 8), region=lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.4),
    nl.Grid((5, 6), region=np.tri(5, 6, 1, dtype=bool)),
]


def solve(grid, solver=None):
    return nl.Problem(grid, 1.0, kernel=truth.Tent(0.35), lam=2.0).solve(solver)


@pytest.mark.parametrize("solver", [None, nl.MonotoneSolver()], ids=repr)
@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_everything_comes_back(grid, solver, tmp_path):
    solution = solve(grid, solver)
    solution.save(tmp_path / "u.NPZ")
    loaded = nl.Solution.load(tmp_path / "u.NPZ")
    for name in attrs.fields_dict(nl.Solution).keys() - {"problem"}:
        assert np.array_equal(getattr(loaded, name), getattr(solution, name)), name
    assert loaded.grid.spacing == grid.spacing
    assert "Tent(width=0.35)" in loaded.description
    assert [p.name for p in tmp_path.iterdir()] == ["u.NPZ"]


def test_version_1_opens():
    solution = nl.Solution.load(FIXTURE)
    grid = nl.Grid((9, 6), [(0, 1), (1, 1.8)], region=np.ones((9, 6), bool))
    truth.assert_close(solution.u, truth.solve(truth.GRIDS[2], 1.0, truth.Tent(0.35), 2.0), 1e-7)
    assert (solution.grid, solution.converged, solution.solver) == (grid, True, "MonotoneSolver")
    assert (solution.lower <= solution.upper).all()
    assert len(solution.history) == solution.iterations + 1


def test_coupled_fields_from_release_0_2_open():
    solution = nl.Solution.load(FIXTURE.with_name("coupled_v1.npz"))
    x = solution.grid.axes[0]
    truth.assert_close(solution.u, np.outer([1, 2], x * (1 - x) / 2), 1e-7)
    assert (solution.grid, solution.method) == (nl.Grid(5), "")


def test_version_2_opens():
    grid = nl.Grid((4, 5), periodic=(True, False))
    solution = nl.Solution.load(FIXTURE.with_name("solution_v2.npz"))
    y = np.broadcast_to(grid.axes[1], grid.shape)
    truth.assert_close(solution.u, y * (1 - y) / 2, 1e-7)
    trajectory = nl.Trajectory.load(FIXTURE.with_name("trajectory_v2.npz"))
    truth.assert_close(trajectory.u, np.array([solution.u] * 2), 1e-7)
    assert solution.grid == trajectory.grid == grid
    assert trajectory.times.tolist() == [-1, 0.5]
    assert np.isnan(trajectory.error_estimates).all()


@pytest.mark.parametrize(("periodic", "version"), [(False, 1), ((False, True), 2)])
def test_a_system_takes_the_version_of_its_grid(periodic, version, tmp_path):
    L = -nl.FiniteDifferenceLaplacian(grid := nl.Grid((4, 5), periodic=periodic))
    solution = nl.Problem(grid, [1, 2], local=nl.BlockOperator([[L, None], [L, L]])).solve()
    solution.save(path := tmp_path / "u.npz")
    with np.load(path) as members:
        assert members["nonlocal_ops_format"] == version
    loaded = nl.Solution.load(path)
    assert np.array_equal(loaded.u, solution.u)
    assert (loaded.grid, loaded.method) == (grid, solution.method)


def test_a_newer_or_foreign_file_is_explained(tmp_path):
    path = tmp_path / "u.npz"
    with np.load(FIXTURE) as members:
        np.savez(path, **(dict(members) | {"nonlocal_ops_format": 3}))
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        nl.Solution.load(path)
    np.savez(path, u=np.ones(3))
    with pytest.raises(ValueError, match="read_field"):
        nl.Solution.load(path)


def test_damage_is_never_read_as_data(tmp_path):
    path, sound, original = tmp_path / "u.npz", FIXTURE.read_bytes(), nl.Solution.load(FIXTURE)
    refused = 0
    for position in range(0, len(sound), 7):
        flipped = sound[:position] + bytes([sound[position] ^ 0x5A]) + sound[position + 1 :]
        for data in (flipped, sound[:position]):
            path.write_bytes(data)
            try:
                loaded = nl.Solution.load(path)
            except ValueError as error:
                refused += "u.npz" in str(error)
            else:  # some bytes of a zip file, such as its dates, mean nothing
                for name in ("u", "upper", "history", "residual", "grid"):
                    assert np.array_equal(getattr(loaded, name), getattr(original, name))
    assert refused > len(sound) / 7


@pytest.mark.parametrize("suffix", [".npz", ".npy", ".csv"])
@pytest.mark.parametrize("ndim", [1, 2])
def test_exports_read_back_exactly(suffix, ndim, tmp_path):
    solution = solve(truth.GRIDS[ndim])
    solution.save(tmp_path / f"u{suffix}")
    assert np.array_equal(nl.read_field(tmp_path / f"u{suffix}"), solution.u)


def test_paraview_export(tmp_path):
    solution = solve(truth.GRIDS[3])
    solution.save(tmp_path / "u.vti")
    image = xml.etree.ElementTree.parse(tmp_path / "u.vti").find("ImageData")
    assert (image.get("WholeExtent"), image.get("Origin")) == ("0 4 0 6 0 3", "0.0 0.0 -0.5")
    data = np.frombuffer(base64.b64decode(image.find(".//DataArray").text)[8:], "<f8")
    assert np.array_equal(data.reshape(4, 7, 5).T, solution.u)


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    def interrupted(solution, file):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "u.npz").write_bytes(b"old")
    monkeypatch.setitem(export.WRITERS, ".npz", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(GRIDS[0]).save(tmp_path / "u.npz")
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("u", ValueError, "must end in"),
        ("u.csv", ValueError, "two axes"),
        ("no/u.npz", FileNotFoundError, "folder"),
    ],
)
def test_bad_destinations(name, error, message, tmp_path):
    with pytest.raises(error, match=message):
        solve(truth.GRIDS[3]).save(tmp_path / name)


def test_the_home_folder_is_expanded(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    solution = nl.Problem(nl.Grid((5, 5)), 1.0).solve()
    solution.save("~/u.npy")
    solution.save("~/u.npz")
    assert (np.load(tmp_path / "u.npy") == solution.u).all()
    assert (nl.Solution.load("~/u.npz").u == solution.u).all()

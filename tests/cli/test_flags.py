"""Source files, aliases, and the wording of messages."""

import json
import shlex
import sys
import warnings

import matplotlib.image
import numpy as np
import pytest

import nonlocal_ops as nl
from nonlocal_ops.cli import main
from nonlocal_ops.cli.messages import in_flags

POINTS = np.array([(x, y, 1 + x * y) for x in (0, 1, 2) for y in (1.0, 1.5, 2.0, 2.5)])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.parametrize("name", ["f.csv", "f.npy"])
def test_a_list_of_points_is_solved_on_its_own_grid(run, name):
    np.savetxt("f.csv", POINTS, delimiter=",", header="x,y,z", comments="")
    np.save("f.npy", POINTS)
    assert run(f"solve --source {name} --kernel none --out u.npz")[::2] == (0, "")
    grid, loaded = nl.Grid((3, 4), [(0, 2), (1, 2.5)]), nl.Solution.load("u.npz")
    assert loaded.grid == grid
    assert loaded.u == pytest.approx(nl.Problem(grid, lambda x, y: 1 + x * y).solve().u)


@pytest.mark.parametrize("header", ["", "x y z"])
def test_scattered_points_are_never_a_field_by_default(run, header):
    np.savetxt("f.txt", np.random.default_rng(0).random((9, 3)), header=header, comments="")
    status, _, err = run("solve --source f.txt")
    assert status == 2 and "interpolate them" in err and "--layout table" in err
    assert json.loads(run("solve --source f.txt --layout table --json")[1])["shape"] == [9, 3]


def test_the_remedies_that_messages_offer_work(run, tmp_path):
    (tmp_path / "f.txt").write_text("x\tu\n0.0\t1\n0.5\tNA\n1.0\t3\n")
    line = r"solve --source f.txt --kernel none --json --delimiter '\t'"
    assert "pass --missing with the number" in run(line)[2]
    assert "--layout points" in run(f"{line} --missing 8")[2]
    assert json.loads(run(f"{line} --missing 8 --layout points")[1])["max"] == pytest.approx(1)


@pytest.mark.parametrize("folder", ["sigma=0.1", "max_iter", "it's  tol=3"])
def test_file_names_and_cells_are_quoted_unchanged(run, tmp_path, folder):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "f.txt").write_text("1 2\n3 key=4\n")
    err = run(f'solve --source "./{folder}/f.txt"')[2]
    assert f"error: {folder}/f.txt: row 2, column 2: 'key=4' is not" in err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("let solve() choose a solver", "omit --solver to let the program choose a solver"),
        ("use GMRESSolver(), or\n  omit tau", "use --solver gmres, or omit --tau"),
        ("pass decimal='.' or raw=False", "pass --decimal '.' or --no-raw"),
        ("leave out layout=; pass key= with one", "leave out --layout; pass --key with one"),
        ("--max-iter: max_iter=1, rescale=2", "--max-iter: --max-iter 1, rescale=2"),
    ],
)
def test_arguments_become_flags(message, expected):
    assert in_flags(message, {"1", "key"}) == expected


def test_a_solver_that_does_not_apply_gets_a_sentence(run):
    status, _, err = run("solve --shape 17 17 --solver monotone --lam 1000")
    assert status == 1 and err.endswith("omit --solver to let the program choose a solver\n")


def test_aliases(run):
    reports = [
        json.loads(run(f"solve --shape 9 9 --json {flags}")[1])
        for flags in ("--width 0.2 --lam -3", "--sigma 0.2 --lambda -3")
    ]
    assert reports[0]["max"] == reports[1]["max"] and "lam=-3" in reports[1]["problem"]


def test_tau(run):
    expected = nl.Problem(nl.Grid((5, 5)), 1.0).solve(nl.FixedPointSolver(0.01)).iterations
    line = "solve --shape 5 5 --kernel none --json --tau"
    assert json.loads(run(f"{line} 0.01")[1])["iterations"] == expected
    assert "--tau 1 is unstable" in run(f"{line} 1 --solver fixed-point")[2]
    assert "--tau must be positive" in run(f"{line} -1")[2]
    assert "omit it, or --solver cg" in run(f"{line} 0.01 --solver cg")[2]


def test_the_style_of_the_plot(run):
    line = "solve --shape 9 17 --spacing 1 --width 2"
    assert run(f"{line} --plot wide.png --cmap gray")[0] == 0
    assert run(f"{line} --plot tall.png --orientation cartesian")[0] == 0
    wide, tall = (matplotlib.image.imread(f"{name}.png")[..., :3] for name in ("wide", "tall"))
    assert wide.shape[0] < wide.shape[1] and tall.shape[0] > tall.shape[1]
    assert np.ptp(wide, axis=2).max() == 0 < np.ptp(tall, axis=2).max()
    assert "not a colour map" in run(f"{line} --plot u.png --cmap rainbows")[2]
    assert "add --plot" in run(f"{line} --cmap gray")[2]
    assert "1-D" in run("solve --shape 9 --plot u.png --cmap gray")[2]


def test_the_home_folder(run, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert run("solve --shape 17 17 --out=~/u.npz")[0] == 0
    assert run("solve --source=~/u.npz --out=~/v.npy")[0] == 0
    assert np.load("v.npy").shape == (17, 17)
    assert "overwrite the source" in run("solve --source=~/v.npy --out v.npy")[2]


def test_an_absent_extra_is_one_line(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / "f.h5").write_bytes(b"\x89HDF")
    status, _, err = run("solve --source f.h5")
    assert status == 2 and err.endswith('pip install ".[files]"\n')


def test_warnings_are_left_as_they_were(run):
    before = warnings.showwarning, list(warnings.filters)
    assert "warning" in run("solve --shape 9 --width 0.002")[2]
    assert (warnings.showwarning, warnings.filters) == before


@pytest.mark.parametrize("shape", [(1, 4, 5), (4, 1, 5), (1, 1, 4, 5), (1, 7)])
def test_axes_of_length_one_are_not_axes_of_the_grid(run, shape):
    np.save("f.npy", f := np.random.default_rng(0).random(shape))
    assert run("solve --source f.npy --kernel none --spacing 1 --out u.npy")[::2] == (0, "")
    grid = nl.Grid(f.squeeze().shape, spacing=1.0)
    assert np.load("u.npy") == pytest.approx(nl.Problem(grid, f.squeeze()).solve().u)


def test_points_in_one_plane_keep_their_bounds(run):
    np.savetxt("f.txt", np.insert(POINTS, 1, 9.0, axis=1))
    assert run("solve --source f.txt --layout points --kernel none --out u.npz")[::2] == (0, "")
    assert nl.Solution.load("u.npz").grid == nl.Grid((3, 4), [(0, 2), (1, 2.5)])

import json
import signal
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops.cli import commands, main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(line, capsys):
    try:
        status = main(line.split())
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


def test_demo(folder):
    output = subprocess.check_output([sys.executable, "-m", "nonlocal_ops", "demo"], text=True)
    assert "max u = 0.2982262" in output
    assert "max w = 196.20361" in output
    assert [matplotlib.image.imread(p).std() > 0.05 for p in folder.iterdir()] == [True, True]


@pytest.mark.parametrize("solver", ["auto", "cg", "gmres", "direct", "fixed-point"])
def test_solve_from_a_file(solver, capsys, folder):
    f = truth.random((9, 6))
    np.savetxt("f.csv", f, delimiter=",")
    line = (
        "solve --source f.csv --bounds 0 1 1 1.8 --kernel exponential --width 0.11 --lam -1e1 "
        f"--padding reflect --solver {solver} --out u.npz --plot u.png --json"
    )
    status, out, err = run(line, capsys)
    exact = truth.solve(truth.GRIDS[2], f, nl.ExponentialKernel(0.11), -10.0, "reflect")
    assert (status, err) == (0, "")
    assert json.loads(out)["max"] == pytest.approx(exact.max())
    truth.assert_close(nl.Solution.load("u.npz").u, exact, 1e-6)
    assert sorted(p.name for p in folder.iterdir()) == ["f.csv", "u.npz", "u.png"]


@pytest.mark.parametrize("shape", ["50 50", "50x50"])
def test_analyze(shape, capsys):
    line = f"analyze --shape {shape} --spacing 1 --width 0.5 --lam 5"
    report = json.loads(run(line + " --json", capsys)[1])
    assert report["poincare_constant"] ** -2 == pytest.approx(0.008218428998654631)
    assert (report["coercive"], report["tau_sufficient"]) == (True, None)
    assert "Poincaré constant" in run(line, capsys)[1]


def test_version_warning_and_progress(capsys, monkeypatch):
    assert run("--version", capsys)[:2] == (0, f"nonlocal-ops {nl.__version__}\n")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, out, err = run("solve --shape 9 --width 0.001", capsys)
    assert (status, "converged   True" in out) == (0, True)
    assert err.startswith("nonlocal-ops: warning: --width 0.001")
    assert "AutomaticSolver" in err


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("solve --kernel cubic", 2, "invalid choice"),
        ("solve --shape big", 2, "expected counts"),
        ("solve --shape 99999 99999", 2, "past the limit"),
        ("solve --width -1", 2, "--width must be positive"),
        ("solve --source nan", 2, "source contains NaN"),
        ("solve --source missing.csv", 2, "neither a number nor a file"),
        ("solve --source f.npy --shape 4 4", 2, "has shape (5, 5)"),
        ("solve --source f.npy --out f.npy", 2, "overwrite the source"),
        ("solve --bounds 0 1 2", 2, "--bounds needs"),
        ("solve --bounds 0 1 --spacing 1", 2, "not both"),
        (
            "solve --solver cg --lam 1e3 --max-iter 1 --out u.npz",
            1,
            "--max-iter 1; raise --max-iter",
        ),
        ("solve --source xy.csv", 2, "pass --delimiter"),
        ("solve --source xy.csv --delimiter ,", 2, "--row-labels"),
    ],
)
def test_errors_take_one_line(line, status, message, capsys, folder):
    np.save("f.npy", np.ones((5, 5)))
    (folder / "xy.csv").write_text("1,5\n3,25\n7,5\n")
    result, out, err = run(line, capsys)
    assert (result, out, err.count("\n")) == (status, "", 1)
    assert message in err
    assert sorted(p.name for p in folder.iterdir()) == ["f.npy", "xy.csv"]


@pytest.mark.parametrize(
    "flags", ["--out no/u.npz", "--out u.txt", "--plot u.bmp", "--shape 5 5 5 --out u.csv"]
)
def test_output_paths_are_checked_before_solving(flags, capsys, monkeypatch):
    monkeypatch.setattr(commands, "Problem", lambda *_, **__: pytest.fail("it began to solve"))
    assert run(f"solve {flags}", capsys)[0] == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_while_writing_leaves_no_file(number, capsys, monkeypatch, folder):
    monkeypatch.setattr("os.fsync", lambda _: signal.raise_signal(number))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    assert run("solve --shape 33 --out u.npz", capsys) == (
        130,
        "",
        "nonlocal-ops: error: interrupted\n",
    )
    signal.signal(signal.SIGINT, previous)
    assert not list(folder.iterdir())


def test_a_saved_solution_as_the_source_keeps_its_grid(capsys):
    run("solve --shape 9 7 --spacing 2 --width 3 --out u.npz", capsys)
    run("solve --source u.npz --width 3 --out v.npz", capsys)
    assert nl.Solution.load("v.npz").grid == nl.Grid((9, 7), spacing=2.0)


def test_a_table_of_consecutive_integers_is_data(capsys):
    np.savetxt("f.csv", np.arange(12).reshape(3, 4), "%d", ",")
    assert json.loads(run("solve --source f.csv --kernel none --json", capsys)[1])["shape"] == [
        3,
        4,
    ]


def test_a_saved_periodic_grid_chooses_the_padding(capsys):
    grid = nl.Grid((9, 8), periodic=True)
    first = nl.Problem(
        grid, lambda x, y: 2 + np.cos(2 * np.pi * x), local=nl.Identity(grid)
    ).solve()
    first.save("f.npz")
    assert run("solve --source f.npz --width 0.2 --out u.npz", capsys)[::2] == (0, "")
    expected = nl.Problem(grid, first.u, kernel=nl.GaussianKernel(0.2)).solve()
    truth.assert_close(nl.Solution.load("u.npz").u, expected.u, 1e-7)
    assert "; omit --padding" in run("solve --source f.npz --padding odd", capsys)[2]
    assert "no effect with --kernel none" in run("solve --kernel none --padding odd", capsys)[2]


def test_saved_coupled_fields_are_no_source(capsys):
    one = nl.Identity(grid := nl.Grid(5))
    nl.Problem(grid, [1, 2], local=nl.BlockOperator([[one, None], [None, one]])).solve().save(
        "f.npz"
    )
    assert "holds coupled fields" in run("solve --source f.npz", capsys)[2]

"""The library keeps to the threads that its process is allowed."""

import math
import os
import subprocess
import sys

import pytest
import threadpoolctl

import nonlocal_ops as nl
from nonlocal_ops._base import threads

SOLVE = "nl.Problem(nl.Grid((513, 513)), 1.0, kernel=nl.GaussianKernel(0.05), lam=1e3).solve()"


def run(code, **environment):
    command = [sys.executable, "-c", f"import threading, nonlocal_ops as nl\n{code}"]
    return subprocess.check_output(command, text=True, env=os.environ | environment).strip()


@pytest.mark.parametrize(
    ("setting", "environment"),
    [
        ("", {"OMP_NUM_THREADS": "1"}),
        ("", {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "2"}),
        ("import threadpoolctl; threadpoolctl.threadpool_limits(1)", {}),
        ("nl.set_threads(1)", {}),
    ],
)
def test_a_limit_of_one_starts_no_thread(setting, environment):
    assert run(f"{setting}\n{SOLVE}\nprint(threading.active_count())", **environment) == "1"


def test_the_outermost_of_nested_limits_counts():
    # No solve here: the FFT of SciPy 1.18 itself fails on such a list.
    code = "import os; os.environ['OMP_NUM_THREADS'] = '1,4'; print(nl._base.threads.cores())"
    assert run(code) == "1"


def test_a_solve_works_after_the_main_thread_has_ended():
    code = f"""
def work():
    threading.main_thread().join()
    print({SOLVE}.converged)
nl.set_threads(2)
threading.Thread(target=work).start()
"""
    assert run(code) == "True"


def test_the_setting_outranks_the_environment_and_is_undone():
    with threadpoolctl.threadpool_limits(1):
        with nl.set_threads(3):
            assert threads.workers() == 3
        assert threads.workers() == 1
    for count, error in ((0, ValueError), (1.5, TypeError), (True, TypeError)):
        with pytest.raises(error, match="count must be a positive integer"):
            nl.set_threads(count)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000", "job/cpu.max": "50000 100000"}, 1),
        ({"cpu/job/step/cpu.cfs_quota_us": "300", "cpu/job/step/cpu.cfs_period_us": "100"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, math.inf),
        ({}, math.inf),
    ],
)
def test_cpu_quotas_are_read(tmp_path, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.cpu_quota(tmp_path) == expected


def test_a_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(threads, "cpu_quota", lambda: 1)
    assert threads.workers() == 1

"""Bratu's branch, -Δu = p exp(u) on the unit square, from p = 1 round its fold and back to p = 1.

The script beside `continuation` takes pseudo-arclength steps too. It factorises the Jacobian once
for each point, and uses those factors for the tangent, for the next point's corrections while they
converge fast, and for the lowest eigenvalues. It does not locate the fold.
"""

from unittest import mock

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from measure import header, name, row, shrink, timed

import nonlocal_ops as nl
from nonlocal_ops.dynamics import arclength

START, STOP, TOL = 1.0, 8.0, 1e-8
LONGEST = (STOP - START) / 20  # the script's longest step, which is also that of `continuation`


def ours(n):
    square = nl.Problem(nl.Grid((n, n)), 0.0)
    return nl.continuation(
        lambda p: nl.SemilinearProblem(square, lambda u: p * np.exp(u)), START, STOP, tol=TOL
    )


def with_sparse_lu(n):
    """Return p and the number of growing modes at each point."""
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n - 2, n - 2)) * (n - 1) ** 2
    A, weight = scipy.sparse.kronsum(line, line, "csc"), (n - 1.0) ** -2

    def factorise(u, p):
        K = A - scipy.sparse.diags(p * np.exp(u), format="csc")
        options = {"SymmetricMode": True}  # with this ordering, twice as fast as the default
        lu = scipy.sparse.linalg.splu(K, "MMD_AT_PLUS_A", 0.0, options=options)
        return K, lu.solve, lu.solve(np.exp(u))

    def correct(u, p, solve, slope):
        before, renewed = np.inf, False
        while (size := np.linalg.norm(r := p * np.exp(u) - A @ u)) > TOL * np.linalg.norm(A @ u):
            if size > 0.5 * before:
                if renewed or size > 10 * before:
                    return None
                (_, solve, slope), renewed = factorise(u, p), True
            change = solve(r)
            move = -weight * (du @ change) / (dp + weight * (du @ slope))
            u, p, before = u + change + move * slope, p + move, size
        return u, p, renewed

    u, p, du, dp, step, points = np.zeros(A.shape[0]), START, np.zeros(A.shape[0]), 1.0, 0.0, []
    K, solve, slope = factorise(u, p)
    while len(points) < 2 or p > START:
        while not (found := correct(u + step * du, p + step * dp, solve, slope)):
            step /= 2
        u, p, was_hard = found
        step = step if was_hard else min(1.5 * step or LONGEST, LONGEST)
        K, solve, slope = factorise(u, p)
        inverse = scipy.sparse.linalg.LinearOperator(K.shape, solve, dtype=float)
        values = scipy.sparse.linalg.eigsh(K, 3, sigma=0.0, OPinv=inverse, ncv=10, tol=1e-2)[0]
        points.append((p, int((values < 0).sum())))
        dp = np.sign(dp + weight * (du @ slope)) / np.sqrt(1 + weight * (slope @ slope))
        du = dp * slope
    return np.transpose(points)


def counted(n):
    """Return the branch, its time, and the GMRES iterations of each linear solve."""
    iterations, gmres = [], arclength.gmres

    def counting(*arguments):
        result = gmres(*arguments)
        iterations.append(arguments[-1].iterations)
        return result

    with mock.patch.object(arclength, "gmres", counting):
        return *timed(lambda: ours(n)), iterations


def run(quick):
    header(
        *("Grid", "Fold", "Points", "Linear solves per point", "GMRES iterations per solve"),
        *("Seconds", "Script's points", "Script's seconds", "Ratio"),
    )
    for n in (65, 129, 257):
        n = shrink((n, n), quick)[0]
        seconds, branch, iterations = counted(n)
        theirs, (p, unstable) = timed(lambda n=n: with_sparse_lu(n))
        assert abs(p.max() - branch.folds[0]) < 0.1 and unstable[0] == branch.unstable[0]
        count = len(branch.parameters)
        work = len(iterations) / count, float(np.mean(iterations))
        fold = f"{branch.folds[0]:.6f}"
        row(name((n, n)), fold, count, *work, seconds, len(p), theirs, theirs / seconds)

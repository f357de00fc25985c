import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

import nonlocal_ops as nl


class Fading(nl.ExtensionOperator):
    def fold(self, t, length):
        edge = np.clip(t, 0, length)
        return edge, 0.5 ** np.abs(t - edge)


class Extrapolating(nl.ExtensionOperator):
    def fold(self, t, length):
        edge = np.clip(t, 0, length)
        return [edge, np.clip(2 * edge - t, 0, length)], [[2.0], [-1.0]]


@pytest.mark.parametrize("width", [0, 2, 23])
@pytest.mark.parametrize(
    ("name", "mode"), [("zero", "constant"), ("replicate", "edge"), ("reflect", "reflect")]
)
def test_paddings_match_numpy(name, mode, width):
    grid = truth.GRIDS[2]
    u = truth.random(grid.shape)
    assert np.array_equal(truth.PADDINGS[name].on(grid, width) @ u, np.pad(u, width, mode))


def test_period_is_the_length_of_the_box():
    E = nl.PeriodicPadding().on(nl.Grid(4), 5)
    assert (E @ [1, 2, 3, 1]).tolist() == [2, 3, 1] * 4 + [2, 3]


def test_odd_padding_continues_a_sine():
    E = nl.OddPadding().on(nl.Grid(7), 20)
    truth.assert_close(E @ np.sin(np.pi * E.grid.axes[0]), np.sin(np.pi * E.range_grid.axes[0]))


def test_a_rule_may_add_several_terms():
    assert (Extrapolating().on(nl.Grid(4), 2) @ [1, 2, 3, 4]).tolist() == list(range(-1, 7))


@given(
    rule=st.sampled_from([*truth.PADDINGS.values(), Fading(), Extrapolating()]),
    ndim=st.integers(1, 3),
    width=st.integers(0, 17),
    average=st.booleans(),
)
def test_adjoints_are_exact_at_any_width(rule, ndim, width, average):
    grid = truth.GRIDS[ndim]
    for A in (rule.on(grid, width, average_jumps=average), nl.Restriction(grid, width)):
        u, v = truth.random(A.grid.shape, 1), truth.random(A.range_grid.shape, 2)
        assert A.range_grid.inner(A @ u, v) == pytest.approx(
            A.grid.inner(u, A.adjoint() @ v), rel=1e-10
        )
        assert A.range_grid.norm(A @ u) <= A.norm_estimate() * A.grid.norm(u)


@pytest.mark.parametrize("rule", [*truth.PADDINGS.values(), Fading(), Extrapolating()])
def test_composition_by_hand_gives_the_nonlocal_operator(rule):
    grid, kernel = truth.GRIDS[2], truth.Drift()
    E = rule.on(grid, 12, average_jumps=True)
    by_hand = nl.Restriction(grid, 12) @ nl.NonlocalOperator(E.range_grid, kernel) @ E
    G = nl.NonlocalOperator(grid, kernel, rule)
    truth.assert_close(by_hand.to_dense(), G.to_dense())
    truth.assert_close(by_hand.adjoint().to_dense(), G.adjoint().to_dense())


def test_overriding_a_built_in_rule_drops_what_is_known_of_it():
    class NotReflect(nl.ReflectPadding):
        fold = Fading.fold

    grid, kernel = nl.Grid(12), nl.GaussianKernel(0.2)
    G = nl.NonlocalOperator(grid, kernel, NotReflect())
    truth.assert_close(G.to_dense(), nl.NonlocalOperator(grid, kernel, Fading()).to_dense())
    assert not G.is_self_adjoint()


def test_bad_rules_and_widths():
    class Outside(nl.ExtensionOperator):
        def fold(self, t, length):
            return t, 1.0

    with pytest.raises(ValueError, match="nodes of the box"):
        Outside().on(nl.Grid(5), 2)
    with pytest.raises(ValueError, match="width must be at least 0"):
        nl.ZeroPadding().on(nl.Grid(5), -1)
    with pytest.raises(ValueError, match="past the limit"):
        nl.ZeroPadding().on(nl.Grid((5, 5)), 10**6)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import panelbayes as pb
from panelbayes.models.sur.restrictions import solve
from tests import messages
from tests.models.sur import panels

pytestmark = messages.gaps

DATA = panels.table(40)
LABELS = ["log(y):Intercept", "log(y):x", "log(y):x:w", "z:I(x ** 2)", "z:C(g)[T.a-b]"]


@pytest.mark.parametrize(
    ("written", "rows"),
    [
        (["log(y):x = z:I(x**2)"], [[0, 1, 0, -1, 0, 0]]),
        (["log(y):x:w == log(y):x = -1e-1"], [[0, 1, 0, 0, 0, -0.1], [0, 0, 1, 0, 0, -0.1]]),
        (["(log(y):x + z:C(g)[T.a-b]) / 2 = 1 - 3 * log(y):x:w"], [[0, 0.5, 3, 0, 0.5, 1]]),
        (["0.1 * log(y):x = 0.2", "0.3 * log(y):x = 0.6"], [[0, 1, 0, 0, 0, 2]]),
    ],
)
def test_restrictions_are_read(written, rows):
    found, rows = solve(written, [], LABELS, LABELS), np.array(rows)
    assert found.count == len(rows)
    assert_allclose(rows[:, :-1] @ found.basis, 0, atol=1e-15)
    assert_allclose(rows[:, :-1] @ found.offset, rows[:, -1])
    assert_allclose(found.basis[found.free], np.eye(len(found.free)))


def test_a_categorical_term_is_shared_level_by_level():
    found = pb.SUR(["a ~ C(t)", "b ~ x + C(t)"], DATA, unit="id", shared="C(t)").gls().params
    assert_allclose(found.filter(like="a:C"), found.filter(like="b:C"))
    assert len(found.filter(like="a:C")) == 7


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"restrictions": "a:xx = 1"}, "Did you mean 'a:x'"),
        ({}, {"restrictions": "a:x * b:x = 1"}, "linear equation"),
        ({}, {"restrictions": "a:x / 0 = 1"}, "linear equation"),
        ({}, {"restrictions": "a:x"}, "linear equation"),
        ({}, {"restrictions": "a:x >= 1"}, "must be an equality"),
        ({}, {"restrictions": ["a:x = 1", "a:x = 2"]}, "'a:x = 2' contradicts"),
        ({}, {"restrictions": [[1, 0]]}, "restrictions must be text"),
        ({}, {"shared": "v"}, "one equation only"),
        ({}, {"shared": "xx"}, "Did you mean 'x'"),
        ({}, {"effects": "diagonl"}, "Did you mean 'diagonal'"),
        ({}, {"names": ["one"]}, "3 formulas but 1 names"),
        ({}, {"names": ["p", "p", "q"]}, "have the name 'p'"),
        ({}, {"priors": "paper"}, "has no priors"),
        ({"t": 1}, {}, "Duplicate id and t"),
        ({"x": np.inf}, {}, "infinite"),
        ({"w": 2 * DATA["x"]}, {}, "equation 'a', 'w' is collinear with 'x'"),
        ({"v": 3.0}, {}, "equation 'c', 'v' is constant"),
        ({"b": 2.0}, {}, "'b' is constant"),
        ({"b": np.nan}, {}, "'b' has no row"),
        ({"c": 1 - DATA["a"] - DATA["b"]}, {}, "'a', 'b', 'c' add up to a constant"),
        ({"b": 3 * DATA["x"] + 1}, {}, "equation 'b' fit its outcome exactly"),
        ({"b": DATA["v"]}, {}, "'b' never varies within a unit"),
        ({"id": np.arange(len(DATA))}, {}, "No unit is seen twice"),
    ],
)
def test_bad_input_names_its_cause(changes, options, message):
    with pytest.raises(pb.InputError, match=message):
        panels.system(DATA.assign(**changes), **options)


def test_outcomes_that_add_up_to_a_regressor_are_refused():
    with pytest.raises(pb.InputError, match="'a', 'b' are linearly dependent"):
        pb.SUR(["a ~ x", "b ~ x"], DATA.assign(b=DATA["x"] - DATA["a"]), unit="id")


def test_a_blank_regressor_costs_only_its_own_equation():
    blank = DATA.index % 5 == 0
    with pytest.warns(pb.DataWarning, match="20 outcomes count as missing") as caught:
        model = panels.system(DATA.assign(v=DATA["v"].mask(blank)))
    assert len(caught) == 1
    assert model.mle().loglik == pytest.approx(
        panels.system(DATA.assign(c=DATA["c"].mask(blank))).mle().loglik
    )


def test_a_period_missing_from_one_equation_needs_no_dummy_there():
    data = DATA.assign(b=DATA["b"].mask(DATA["t"] == 3))
    found = pb.SUR(["a ~ C(t)", "b ~ C(t)"], data, unit="id").mle()
    assert found.converged and found.rows == len(data)
    assert "a:C(t)[T.3]" in found.params and "b:C(t)[T.3]" not in found.params


def test_equations_never_seen_together_are_flagged():
    odd = DATA.index % 2 == 1
    with pytest.warns(pb.DataWarning, match=r"No row has both of \(a, b\)"):
        model = panels.system(DATA.assign(a=DATA["a"].mask(odd), b=DATA["b"].mask(~odd)), 2)
    with pytest.raises(pb.InputError, match="No row has every outcome"):
        model.gls()


def posterior(data):
    return panels.system(data, 2).fit(50, 20, 1, **panels.QUIET).idata["posterior"]


@pytest.fixture(scope="module")
def reference():
    data = panels.table(30, missing=0.1)
    return data, posterior(data)


@settings(derandomize=True, max_examples=3, deadline=None)
@given(seed=st.integers(0, 99), power=st.integers(-6, 6).filter(bool))
def test_row_order_labels_and_currency_leave_the_draws_unchanged(reference, seed, power):
    data, expected = reference
    moved = data.sample(frac=1, random_state=seed).assign(a=data["a"] * 10.0**power, x=data["x"] * 1e6)
    moved = moved.assign(
        id=moved["id"].map("firm {:03}".format), t=pd.to_datetime(moved["t"].map("200{}-06-30".format))
    )
    found = posterior(moved)
    units = np.array([10.0**power] * 3 + [1, 1]) / [1, 1e6, 1, 1, 1e6]
    assert_allclose(found["beta"] / units, expected["beta"], atol=1e-5)
    assert_allclose(found["effect_sd"] / [10.0**power, 1], expected["effect_sd"], atol=1e-5)
    assert_allclose(found["error_corr"], expected["error_corr"], atol=1e-5)


@settings(derandomize=True, max_examples=5, deadline=None)
@given(labels=st.permutations(range(40)))
def test_permuted_units_leave_the_estimates_unchanged(labels):
    data = panels.table(40, missing=0.1)
    plain, moved = (panels.system(d).mle() for d in (data, data.assign(id=np.array(labels)[data["id"]])))
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-8)
    assert_allclose(moved.params, plain.params, atol=1e-6)

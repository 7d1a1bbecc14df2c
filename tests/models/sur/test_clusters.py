"""Clustered errors that rest on few units, and the one-sided test for unit effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelbayes as pb
from tests.messages import told

METHODS = ["within", "between", "gls", "mle"]


def panel(units=80, periods=6, seed=0):
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(units * periods), periods)
    x, noise, other = rng.normal(size=(3, len(unit)))
    y = x + rng.normal(size=units)[unit] + noise
    return pd.DataFrame({"id": unit, "t": t, "x": x, "y": y, "noise": noise, "other": other})


def reformed(treated, units=80, formula="y ~ x + reform + C(t)"):
    return pb.SUR([formula], panel(units).eval(f"reform = 1.0 * ((id < {treated}) & (t > 2))"), unit="id")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("treated", "units"), [(1, 80), (2, 80), (3, 80), (1, 8)])
def test_an_error_that_rests_on_very_few_units_is_blank(method, treated, units):
    found = getattr(reformed(treated, units, "y ~ x + reform"), method)(cov_type="clustered")
    assert found.std_errors[["y:x", "y:reform"]].isna().tolist() == [False, True]
    assert found.params.notna()["y:reform"] and "no clustered error for y:reform" in " ".join(found.notes)
    assert found.wald("y:x = 1").df == 1
    with pytest.raises(pb.InputError, match="no clustered error for y:reform"):
        found.wald("y:x = y:reform")


def test_the_effective_units_are_those_of_a_difference_in_differences():
    """Each of 6 treated and 74 other units has the weight of one over their number."""
    found = reformed(6, formula="y ~ reform + C(t)").within(cov_type="clustered")
    expected = (1 / 6 + 1 / 74) ** 2 / (1 / 6**3 + 1 / 74**3)
    assert found.effective_clusters["y:reform"] == pytest.approx(expected)
    assert "only a few units inform y:reform" in found.wald("y:reform = 0").notes[0]
    assert found.wald("y:C(t)[T.1] = 0").notes == []


def test_many_treated_units_raise_no_doubt():
    model = reformed(30, formula="y ~ x + reform")
    assert told(model.side_by_side, cov_type="clustered") == ""
    assert model.hausman(robust=True).notes == []


def test_tables_and_tests_follow():
    model = reformed(1)
    with pytest.warns(pb.DataWarning, match="no clustered error for y:reform"):
        table = model.side_by_side(cov_type="clustered", formatted=False)
    assert table.xs("std_error", axis=1, level=1).loc["y:reform"].isna().all()
    assert model.gls_by_group(cov_type="clustered").average.std_errors.isna()["y:reform"]
    clustered = model.hausman(robust=True)
    assert (model.hausman().df, clustered.df) == (2, 1) and "Left out 1 of 2" in clustered.notes[-1]
    with pytest.raises(pb.InputError, match="rests on one unit"):
        reformed(1, formula="y ~ reform").hausman(robust=True)


def test_units_seen_once_are_no_clusters_within_units():
    model = pb.SUR(["y ~ x"], panel(periods=12).query("id < 6 or t == 0"), unit="id")
    found = model.within(cov_type="clustered")
    assert (found.units, found.clusters) == (80, 6)
    for notes in found.notes, found.wald("y:x = 1").notes, model.hausman(robust=True).notes:
        assert "only 6 units" in " ".join(notes)
    assert "only 6 units" in told(model.side_by_side, cov_type="clustered")


def test_the_test_for_effects_halves_the_tail():
    table = panel().eval("y = noise + 0.3 * (id % 3 - 1)")
    residual = table["y"] - table["y"].mean()
    score = (residual.groupby(table["id"]).sum() ** 2).sum() / (residual**2).sum() - 1
    found = pb.SUR(["y ~ 1"], table, unit="id").breusch_pagan_effects()
    assert score > 0 and found.statistic == pytest.approx(480 / (2 * 5) * score**2)
    assert found.p_value == pytest.approx(stats.norm.sf(np.sqrt(found.statistic)))


@pytest.mark.parametrize("equation", ["noise", None])
def test_negative_correlation_within_units_is_no_sign_of_effects(equation):
    table = panel()
    table[["noise", "other"]] -= 0.8 * table.groupby("id")[["noise", "other"]].transform("mean")
    found = pb.SUR(["noise ~ x", "other ~ x"], table, unit="id").breusch_pagan_effects(equation)
    assert (found.statistic, found.p_value) == (0, 1)

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from tests import messages, trials
from tests.models.wage.helpers import fit, model, table

pytestmark = messages.expects(*messages.FIRST_EQUATION, *messages.GAPS, *messages.SHARED_DUMMY)


def with_unit(**columns):
    """The usual table, after one more unit that sorts first."""
    return pd.concat([pd.DataFrame({"id": -1, "group": "a", **columns}), table()], ignore_index=True)


def test_absent_rows_are_gaps_with_filled_covariates():
    data = with_unit(
        year=[1999, 2000, 2003, 2004], y=[np.nan, 1, 2, 3], x=[9, 1, 7, np.nan], group=list("bbaa")
    )
    with pytest.warns(pb.DataWarning, match="Dropped 1 rows before.*2 absent rows.*1 in 'x'") as caught:
        panel = model(data, "y ~ x + group").definition.layout.panel
    assert len(caught) == 1
    assert np.array_equal(panel.y[:4], [np.nan, np.nan, 2, 3], equal_nan=True)
    assert panel.x[:4].tolist() == [[1, 3, 1], [1, 5, 1], [1, 7, 0], [1, 7, 0]]
    with pytest.raises(pb.InputError, match="id = -1 at year = 2001"):
        model(data, fill=False)


def test_a_spell_restarts_the_clock():
    data = with_unit(year=[2000, 2001, 2004, 2005], y=[1.0, 2, 3, 4], x=[1, 2, 3, 5], group=list("aabb"))
    wage = model(data, spell="group", entry="group")
    panel = wage.definition.layout.panel
    assert (panel.y_first[:2].tolist(), panel.y[:2].tolist(), panel.group[:2].tolist()) == (
        [1, 3],
        [2, 4],
        [0, 1],
    )
    assert fit(wage, 20, tune=20).log_likelihood()["log_likelihood"].sizes["point"] == 41


def test_the_first_equation_drops_what_it_cannot_identify():
    data = table().assign(tenure=lambda d: d.groupby("id").cumcount())
    assert model(data, "y ~ x + tenure").definition.layout.equations.first_names == ["Intercept", "x"]
    assert model(data, first="y ~ 1").definition.layout.equations.first_names == ["Intercept"]
    with pytest.raises(pb.InputError, match="first period's equation, 'tenure' is constant"):
        model(data, first="x + tenure")


@pytest.mark.parametrize("lost", [2001, 2004])
def test_period_dummies_with_a_period_missing_for_all(lost):
    data = table(units=90).query("year != @lost")
    names = model(data, "y ~ x + C(year)").definition.layout.equations.later.names
    assert "C(year)[T.2005]" in names
    assert f"C(year)[T.{lost}]" not in names
    with pytest.raises(pb.InputError, match="both a category and a number"):
        model(data, "y ~ x:year + C(year)")


def test_a_unit_seen_once_needs_no_later_covariates():
    data = table().assign(w=lambda d: d["x"].pow(2).where(d.groupby("id").cumcount() > 0))
    assert len(model(data, "y ~ x + w", first="x").definition.layout.units) == 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x + y"}, "also a regressor"),
        ({"formula": "y ~ x + I(2 * x)"}, "collinear with 'x'"),
        ({"components": 0}, "at least 1"),
        ({"components": {"shocks": 2}}, "Did you mean 'shock'"),
        ({"component": 2}, "Did you mean 'components'"),
        ({"entry": "grup"}, "Did you mean 'group'"),
        ({"components": 2, "priors": {"shock_weights": [0.5, 0.4]}}, "adding up to 1"),
        ({"data": table().drop_duplicates("id")}, "observed twice"),
        ({"data": table().assign(y=1.0)}, "constant"),
    ],
)
def test_bad_specifications(options, message):
    with pytest.raises(pb.InputError, match=message):
        model(**options)


@trials.fixture
def reference():
    return fit(model(components={"shock": 2}), 300)


@pytest.mark.parametrize("seed", range(3))
def test_row_order_leaves_the_draws_unchanged(reference, seed):
    order = np.random.default_rng(seed).permutation(len(table()))
    shuffled = fit(model(table().iloc[list(order)], components={"shock": 2}), 10, chains=1)
    assert np.array_equal(shuffled.idata.posterior["beta"], reference.idata.posterior["beta"][:1, :10])


@trials.statistical
@pytest.mark.parametrize(("rate", "in_logs"), [(0.01, False), (7.46, True), (1e4, False)])
def test_labels_and_currency_leave_the_posterior_unchanged(reference, rate, in_logs):
    labels = trials.rng().permutation(40)
    data = table().assign(id=lambda d: [f"p{labels[i]}" for i in d["id"]])
    data["y"] = data["y"] + np.log(rate) if in_logs else data["y"] * rate
    names = ["gamma", "rho", "phi", "shock_sd", "beta[x]"]
    ours, theirs = (
        fit(model(data, components={"shock": 2}), 300).summary().loc[names],
        reference.summary().loc[names],
    )
    ours.loc[names[3:], ["mean", "mcse_mean"]] /= 1 if in_logs else rate
    assert np.all(
        np.abs(ours["mean"] - theirs["mean"]) < 4.5 * np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
    )

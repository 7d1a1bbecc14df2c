"""Autocovariances and changes, observed against simulated, and their place in the report."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelbayes as pb
from panelbayes.models.wage.simulation import checks, moments
from tests import messages, trials
from tests.models.wage.simulation.known import QUICK, VALUES, spell_law, with_posterior

pytestmark = messages.gaps


def sample_of(data, *simulated):
    unit, time, y = (data[name].to_numpy() for name in ("unit", "time", "y"))
    return checks.Sample(unit, time, pd.Index(time), y, simulated or [y])


def table_of(data, check, *options):
    sample = sample_of(data)
    with warnings.catch_warnings(action="error"):
        return checks.compare(sample, [check(sample, *options)], 0.9)[0]


def merged(data, lag):
    return data.merge(data.assign(time=data.time - lag), on=["unit", "time"], suffixes=("", "_later"))


@pytest.fixture
def ragged():
    """Shuffled rows with gaps, and a trend."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.repeat(np.arange(90), 8), "time": np.tile(np.arange(8), 90)})
    return data.assign(y=rng.gamma(2, size=len(data)) + data.time).sample(frac=0.7, random_state=0)


def test_autocovariances_by_hand():
    """Less the means 2, 20 and 5, the units are (-1, -10, 3) and (1, 10, -3)."""
    data = pd.DataFrame({"unit": [0, 0, 0, 1, 1, 1], "time": [0, 1, 3] * 2, "y": [1, 10, 8, 3, 30, 2.0]})
    table = table_of(data, moments.autocovariances, None)
    assert table.observed.to_dict() == pytest.approx({0: 110 / 3, 1: 10, 2: -30, 3: -3})
    assert table.pairs.tolist() == [6, 2, 2, 2]


def test_autocovariances_agree_with_a_merge(ragged):
    table = table_of(ragged, moments.autocovariances, None)
    assert table.index.tolist() == list(range(8))
    for lag, row in table.iterrows():
        pairs = merged(ragged.assign(y=ragged.y - ragged.groupby("time").y.transform("mean")), lag)
        assert [row.observed, row.pairs] == pytest.approx([(pairs.y * pairs.y_later).mean(), len(pairs)])
    pd.testing.assert_frame_equal(table_of(ragged, moments.autocovariances, [2, 1]), table.loc[[1, 2]])


def test_changes_agree_with_scipy(ragged):
    table, by_time = table_of(ragged, moments.changes, (1, 5), 3), ragged.groupby("time").y
    ranked = ragged.assign(group=(by_time.rank() - 0.5) * 3 // by_time.transform("size") + 1)
    assert len(table) == 2 * 4 * 3
    for lag in 1, 5:
        pairs = merged(ranked, lag)
        for group, part in [("all", pairs), *pairs.groupby(pairs.group.astype(int))]:
            change = part.y_later - part.y
            with warnings.catch_warnings(action="error"):
                rows = table.loc[lag, group]
            expected = [change.std(ddof=0), stats.skew(change), stats.kurtosis(change)]
            np.testing.assert_allclose(rows.observed, expected)
            assert (rows.pairs == len(part)).all()


def test_each_simulation_is_ranked_by_its_own_outcomes(ragged):
    sample = sample_of(ragged, -ragged.y.to_numpy())
    (table,) = checks.compare(sample, [moments.changes(sample, 1, 2)], 0.9)
    np.testing.assert_allclose(
        table.simulated, table_of(ragged.assign(y=-ragged.y), moments.changes, 1, 2).observed
    )


def test_no_pair_joins_two_units():
    data = pd.DataFrame({"unit": [0, 0, 1, 1], "time": [0, 1, 2, 3], "y": [0, 1, 100, 103.0]})
    table = table_of(data, moments.changes, 1, 2).loc[1].loc["all"]
    np.testing.assert_allclose(table[["observed", "pairs"]], [[1, 2], [np.nan, 2], [np.nan, 2]])
    assert table_of(data, moments.autocovariances, None).pairs.to_dict() == {0: 4, 1: 2}


def test_changes_that_differ_only_by_rounding_have_no_shape():
    data = pd.DataFrame({"unit": np.repeat(np.arange(9), 2), "time": [0, 1] * 9})
    table = table_of(data.assign(y=data.unit / 7 + data.time / 10), moments.changes, 1, 2)
    np.testing.assert_allclose(table.observed[:3], [0, np.nan, np.nan], atol=1e-15)


@pytest.mark.parametrize(
    ("times", "lags"), [([0, 2, 4, 6], [2, 4]), ([0, 1, 2], [1, 2]), ([0, 1], [1]), ([0, 7], [7])]
)
def test_the_default_lags_move_to_the_nearest_that_occur(ragged, times, lags):
    table = table_of(ragged[ragged.time.isin(times)], moments.changes, (1, 5), 2)
    assert table.index.unique("lag").tolist() == lags
    assert table.notna().all(axis=None)


@pytest.mark.parametrize("method", ["check_changes", "check_autocovariances"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": [1, 6]}, "twice at lag 6. Lags that occur: 1, 2, 3, 4, 5"),
        ({"lags": 10**30}, "Lags that occur"),
        ({"lags": []}, "lags is empty"),
        ({"lags": "12"}, "A lag must be a whole number"),
        ({"lags": [-1]}, "A lag must be a whole number"),
        ({"probability": 90}, "probability must lie"),
    ],
)
def test_bad_arguments(fit, method, options, message):
    with pytest.raises(pb.InputError, match=message):
        getattr(fit, method)(**options)


@trials.statistical
def test_simulated_moments_are_those_of_the_gaussian_law():
    people, years, draws = 1000, 6, 40
    data = pb.simulation.Preset("male", "primary").simulate(people, years, random_seed=1)
    fit = pb.WagePanel("ln_wage ~ 1", data, unit="person", time="year").fit(**QUICK | {"draws": draws})
    fit = with_posterior(fit, **{name: VALUES[name][0] for name in ("phi", "first_sd", "beta", "beta_first")})
    mean, covariance = spell_law(np.zeros(years), 0)
    error = 4.5 * np.sqrt(2 / (people * draws))  # relative to a variance, from one period's pairs alone
    expected = [np.diag(covariance, lag).mean() * (1 - 1 / people) for lag in range(years)]
    found = fit.check_autocovariances(draws=draws)
    np.testing.assert_allclose(found.simulated, expected, atol=error * covariance.max())
    assert ((found.lower < expected) & (expected < found.upper)).all()
    table = fit.check_changes(draws=draws).xs("all", level="group").simulated
    for lag in 1, 5:
        difference = np.eye(years)[lag:] - np.eye(years)[:-lag]
        variance = np.diag(difference @ covariance @ difference.T).mean() + (difference @ mean).var()
        assert table[lag, "sd"] ** 2 == pytest.approx(variance, rel=error)
    assert abs(table[5, "skewness"]) < 4.5 * np.sqrt(6 / (people * draws))
    assert abs(table[5, "excess_kurtosis"]) < 4.5 * np.sqrt(24 / (people * draws))


def test_the_report_simulates_once_and_again_when_the_draws_change(fit, monkeypatch):
    fit, calls, simulated = with_posterior(fit), [], type(fit)._simulated
    monkeypatch.setattr(type(fit), "_simulated", lambda *given: calls.append(1) or simulated(*given))
    for table in fit.tables().values():
        table.iloc[:] = 0
    fit.figures()
    *_, autocovariances, changes = fit.tables().values()
    assert len(calls) == 1
    pd.testing.assert_frame_equal(autocovariances, fit.check_autocovariances())
    pd.testing.assert_frame_equal(changes, fit.check_changes())
    fit.idata["posterior"]["shock_sd"].values[:] *= 3
    *_, wider = fit.tables().values()
    pd.testing.assert_frame_equal(wider, fit.check_changes())
    assert wider.lower.iloc[0] > changes.upper.iloc[0]


@pytest.mark.parametrize(
    ("people", "years", "lags"),
    [(60, [1, 3, 5, 7], [2, 4]), (60, [1, 2], [1]), (3, [1, 2, 4], [1, 3]), (1, range(1, 13), [1, 5])],
)
def test_the_report_of_an_awkward_panel(people, years, lags, tmp_path):
    data = pb.simulation.Preset("male", "primary").simulate(people, 12, random_seed=1)
    model = pb.WagePanel("ln_wage ~ 1", data[data.year.isin(years)], unit="person", time="year", step=1)
    fit = model.fit(**QUICK | {"draws": 40})
    with warnings.catch_warnings(action="error"):
        assert list(fit.tables().values())[-1].index.unique("lag").tolist() == lags
        assert fit.check_changes(draws=5).index.unique("lag").tolist() == lags
        for figure in list(fit.figures().values())[-2:]:
            figure.savefig(io.BytesIO(), dpi=30)
    assert "excess_kurtosis" in pb.report(fit, tmp_path / "report.html").read_text()

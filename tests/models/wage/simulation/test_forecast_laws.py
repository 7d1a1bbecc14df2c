"""Forecasts against closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from panelbayes.core import streams
from panelbayes.models.wage.records import Panel
from panelbayes.models.wage.simulation import history, noise
from tests import messages
from tests.models.wage.simulation.known import assert_law, given, rows, spell_law, with_posterior

pytestmark = messages.gaps

NAN = np.nan
X = np.array([0.3, -1.0, 0.5, 2.0, 1.0, -0.5, 0.0, 1.5])
FIXED = {"draws": 10_000, "parameter_uncertainty": False}


@pytest.mark.parametrize(
    "y",
    [
        [2.9, 2.1, 2.8, 3.4, 3.1],
        [2.9, NAN, NAN, 3.4, 3.1],
        [1.5, 2.1, NAN, NAN, 3.1],
        [2.9, NAN, 2.0, NAN, NAN],
        [2.9, NAN, NAN, NAN, NAN],
        [NAN] * 5,
        [2.9],
    ],
)
@pytest.mark.parametrize("group", [0, 1])
def test_a_person_outside_the_sample(known, y, group):
    n, entry = len(y), ["leaver", "other"][group]
    past, future = rows(-1, range(n), X[:n], y, entry), rows(-1, range(n, 8), X[n:])
    mean, covariance = given(*spell_law(X, group), y)
    assert_law(known.forecast(future, past, **FIXED).values, mean[n:], covariance[n:, n:])


def test_the_clock_starts_at_the_first_wage(known):
    past = rows(1, range(4), [9, 9, *X[:2]], [NAN, NAN, 2.5, 2.0])
    mean, covariance = given(*spell_law(X[:4], 1), [2.5, 2.0])
    assert_law(known.forecast(rows(1, [4, 5], X[2:4]), past, **FIXED).values, mean[2:], covariance[2:, 2:])


def test_absent_rows_are_carried_to_the_base_year_and_interpolated_after_it(known):
    past, future = rows(1, [1, 3], [0.0, 1.0], [2.5, 2.0]), rows(1, [8, 10], [4.0, 0.0])
    mean, covariance = given(*spell_law([0, 0.5, 1, 1, 1, 2, 3, 4, 2, 0], 1), [2.5, NAN, 2.0])
    values = known.forecast(future, past, base_year=5, **FIXED).values
    assert_law(values, mean[[7, 9]], covariance[np.ix_([7, 9], [7, 9])])


def test_new_entrants_are_independent_and_follow_their_entry_group(known):
    future = pd.concat([rows(-1, [7, 8, 9], X[:3], entry="leaver"), rows(-2, [8, 9], X[:2])])
    (a, aa), (b, bb) = spell_law(X[:3], 0), spell_law(X[:2], 1)
    covariance = np.block([[aa, np.zeros((3, 2))], [np.zeros((2, 3)), bb]])
    assert_law(known.forecast(future, **FIXED).values, np.r_[a, b], covariance)


@pytest.mark.parametrize(("base", "wage"), [(2, NAN), (3, NAN), (3, 1.7)])
def test_a_new_spell_forgets_the_old(known, base, wage):
    data = pd.concat([rows(1, [1, 2], 0.0, 9.0), rows(1, [3, 4, 5], X[:3], [wage, NAN, NAN], "leaver", "b")])
    mean, covariance = given(*spell_law(X[:3], 0), [wage])
    values = known.forecast(data[data.year > base], data, base_year=base, **FIXED).values
    assert_law(values, mean[base - 2 :], covariance[base - 2 :, base - 2 :])


def test_log_scores_are_the_predictive_density_and_outcomes_do_not_leak(known):
    past = rows(1, [1, 2], X[:2], [2.5, 2.0])
    future = pd.concat([rows(1, [3, 4, 5], X[2:5], [2.4, NAN, 3.5]), rows(2, [4], [1.0], 2.2, "leaver")])
    forecast = known.forecast(future, past, **FIXED)
    mean, covariance = given(*spell_law(X[:5], 1), [2.5, 2.0])
    exact = stats.norm.logpdf(future.ln_wage, [*mean[2:], 2.5], [*np.diag(covariance)[2:] ** 0.5, 0.2])
    np.testing.assert_allclose(forecast.summary()["log_score"], exact, atol=0.06)
    blind = known.forecast(future.drop(columns="ln_wage"), past, **FIXED)
    np.testing.assert_array_equal(blind.values, forecast.values)
    assert "observed" not in blind.summary()


def test_parameter_uncertainty_is_shared_by_the_people_of_a_draw(fit):
    intercepts = 2 + 0.4 * stats.norm.ppf((np.arange(100) + 0.5) / 100)
    unsure = with_posterior(fit, beta_first=np.c_[intercepts, np.zeros(100)])
    future = rows([-1, -2], 7, 0.0, entry="leaver")
    assert_law(unsure.forecast(future, **FIXED).values, [2, 2], 0.04 * np.eye(2))
    assert_law(unsure.forecast(future, draws=10_000).values, [2, 2], 0.04 * np.eye(2) + intercepts.var())


def test_mixtures_against_a_sum_over_all_labels(known):
    effect = np.array([[0.7, 0.3], [-0.09, 0.21], [0.08, 0.4]])
    shock = np.array([[0.8, 0.2], [0.03, -0.12], [0.08, 0.6]])
    p, y, count = known._centre()._replace(effect=effect, shock=shock), [2.3, 2.0, NAN, 3.6, 3.2], 20_000
    seen, cases = [0, 1, 3, 4], []
    for j, *labels in itertools.product(range(2), repeat=5):
        parts = np.c_[[1, 0, 0.5], effect[:, j], shock[:, labels], [1, 0, 0]]
        mean, covariance = spell_law(X[:6], 1, parts[1], parts[2])
        fits = stats.multivariate_normal.pdf(np.take(y, seen), mean[seen], covariance[np.ix_(seen, seen)])
        mean, covariance = given(mean, covariance, y)
        cases.append((parts[0].prod() * fits, mean[5], covariance[5, 5] ** 0.5))
    weights, means, scales = np.transpose(cases)

    design, ones = np.c_[np.ones(5), X[:5]], np.ones(count, np.int64)
    first, later = np.tile(design[:1], (count, 1)), np.tile(design[1:], (count, 1))
    panel = Panel(4 * np.arange(count + 1), ones, y[0] * ones, first, np.tile(y[1:], count), later)
    keys = noise.personal(np.uint64(0), pd.RangeIndex(count))
    for last, error, tau, u in history.condition(keys, panel, [p, p]).swapaxes(0, 1):
        expected = p.gamma * last + p.beta @ [1, X[5]] + tau + p.phi[1] * u + p.rho * error
        test = stats.kstest(
            expected, lambda v: stats.norm.cdf(v[:, None], means, scales) @ weights / weights.sum()
        )
        assert test.pvalue > 0.001


@pytest.mark.parametrize("people", [pd.RangeIndex(20_000), pd.Index([f"p{j}" for j in range(20_000)])])
def test_keyed_numbers_follow_their_law_and_are_unrelated(people):
    law, group = np.array([[0.6, 0.3, 0.1], [-1, 1, 3], [0.5, 1, 2]]), np.zeros(len(people), np.int64)
    cases = itertools.product([0, 1], ["wage", "hours"], [noise.EFFECT, noise.SHOCK], [-1, 0, 1])
    values = np.vstack(
        [
            noise.draw(
                noise.personal(np.uint64(streams.seed(seed, name)), people),
                use,
                period,
                np.tile(law, (2, 1, 1, 1)),
                group,
            )[0]
            for seed, name, use, period in cases
        ]
    )
    assert (
        stats.kstest(values.ravel(), lambda v: stats.norm.cdf(v[:, None], *law[1:]) @ law[0]).pvalue > 0.001
    )
    correlations = np.corrcoef(np.vstack([values[:, 1:], values[:1, :-1]]))
    assert np.abs(np.triu(correlations, 1)).max() < 4.8 / len(people) ** 0.5

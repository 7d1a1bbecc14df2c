import numpy as np
import pytest

import panelbayes as pb
from panelbayes.inference.statespace import frame, gaussian, joint, observation, steps
from panelbayes.models.grouped import features, linear, outcome, ridge, surveys
from panelbayes.models.grouped import steps as survey_steps
from panelbayes.models.grouped.target import SurveyTarget
from tests import geweke, trials
from tests.models.grouped.calibration import surveyed, table, tight

pytestmark = [pytest.mark.long, trials.statistical]

CASES = {
    "brackets": {},
    "limits, unit by unit": {"design": "quantiles", "pooled": False, "constant": "p"},
    "means": {"design": "quantiles", "mean": "mean"},
    "brackets by peis": {"path_sampler": "peis", "particles": 3, "constant": "q"},
    "means by bootstrap": {
        "design": "quantiles",
        "mean": "mean",
        "path_sampler": "bootstrap",
        "particles": 8,
    },
    "hierarchical": {"hierarchical": True},
}


def scores(case, replicates=100):
    options, priors = CASES[case] | {"misfit": False}, tight([1.4, 0.0, 0.0, 0.4])
    if case == "hierarchical":
        priors = {"x0": priors["x0"], "sigma": priors["sigma"]}
        priors["coefficient_sd"] = pb.Prior("SqrtInverseGamma", alpha=5, beta=0.3)
    data = table(3 if case == "hierarchical" else 8, 2, 60).query(
        "not (unit == 0 and year == 1) and not (unit == 1 and year == 0)"
    )
    model = pb.GroupedIncome(
        data, time="year", upper="upper", unit="unit", count="count", reference=1.0, priors=priors, **options
    )
    sweep, layout = model.steps(), model.definition.layout
    graph, target = sweep[0].graph, sweep[0].target

    def redraw(state, rng):
        target.data = outcome.make_groups(
            layout, layout.table.holding(model.definition.replicate(state, rng))
        )

    def measured(state):
        h = target.path(state)
        fit = observation.values(target.data, target.space.rows, h).sum()
        prior = gaussian.transport(target.law(target.space.theta(state)), target.space.flat_sites())
        shocks = (gaussian.whiten(*prior, h) ** 2).sum(axis=0)
        _, slope, information = observation.derivatives(target.data, target.space.rows, h)
        misfit = np.log((slope**2).sum(axis=0) / np.einsum("rii->i", information))
        pivots = {"fit": fit, "misfit": misfit, "shocks": shocks, "x": state["x"][[0, 1, -1]]}
        return {name: state[name] for name in graph.free} | pivots

    prior = graph.draw(graph.free, trials.size(replicates), trials.rng())
    return geweke.z_scores(sweep, prior, redraw, measured, sweeps=4, tune=40)


@pytest.mark.parametrize("case", CASES)
def test_steps_keep_the_joint_law(case):
    geweke.assert_passes(scores(case))


@pytest.mark.parametrize(("case", "field", "factor"), [("brackets", "members", 0.2), ("means", "mean", 1.1)])
def test_misread_data_are_noticed(case, field, factor, monkeypatch):
    exact = joint.LaplacePath._frame

    def wrong(self, memory):
        found = exact(self, memory)
        return found._replace(data=found.data._replace(**{field: factor * getattr(found.data, field)}))

    monkeypatch.setattr(joint.LaplacePath, "_frame", wrong)
    geweke.assert_fails(scores(case))


def test_a_wrong_hierarchical_scale_is_noticed(monkeypatch):
    exact = steps.CoefficientScale.update

    def wrong(self, state, *others):
        exact(self, state, *others)
        state["coefficient_sd"] = 1.6 * state["coefficient_sd"]

    monkeypatch.setattr(steps.CoefficientScale, "update", wrong)
    geweke.assert_fails(scores("hierarchical", 80))


def test_an_excess_that_ignores_the_sites_is_noticed(monkeypatch):
    exact = frame.Frame.excess

    def wrong(self, law, path):
        return exact(self, law, path) + gaussian.log_sites(*self.sites, path)

    monkeypatch.setattr(frame.Frame, "excess", wrong)
    geweke.assert_fails(scores("brackets", 200))


SURVEYED = {
    "shares": ("shares", {}),
    "shares without a scale or a misfit": ("shares", {"overall_mean": None, "misfit": False}),
    "brackets, unit by unit": ("brackets", {"pooled": False, "constant": "p"}),
    "quantiles": ("quantiles", {}),
    "quantiles by particles": (
        "quantiles",
        {"mean": None, "overall_mean": "overall", "path_sampler": "peis"},
    ),
}


def survey_scores(case, replicates=150):
    design, options = SURVEYED[case]
    model = surveyed(
        design, 5, 2, "not (unit == 0 and year in (1, 4)) and not (unit == 1 and year == 0)", **options
    )
    sweep, layout = model.steps(), model.definition.layout
    graph, target = sweep[0].graph, sweep[0].target

    def redraw(state, rng):
        target.see(surveys.describe(layout, layout.table.holding(model.definition.replicate(state, rng))))

    def measured(state):
        h, own, found = target.path(state), target.surveys, features.new_features(target.surveys)
        features.fill(own, 0, h[target.rows], found, False)
        errors = own.terms[:, surveys.CENTRE] - found.family[:, 0] - target.misfit(state)
        errors *= np.sqrt(target.sizes(state)[own.codes[:, surveys.SURVEY]] * own.terms[:, surveys.WEIGHT])
        prior = gaussian.transport(target.law(target.space.theta(state)), target.space.flat_sites())
        pivots = {"shocks": (gaussian.whiten(*prior, h) ** 2).sum(axis=0), "x": state["x"][[0, 1, -1]]}
        pivots["errors"] = [errors.mean(), np.mean(errors**2), np.mean(errors * target.misfit(state))]
        if "misfit" in state:
            z = state["misfit"] / np.mean(state["misfit_sd"])
            pivots["misfit"] = [z[0], z[-1], np.mean(z**2), np.mean(z * z[own.codes[:, surveys.PREVIOUS]])]
        return {name: state[name] for name in graph.free} | pivots

    prior = graph.draw(graph.free, trials.size(replicates), trials.rng())
    return geweke.z_scores(sweep, prior, redraw, measured, sweeps=4, tune=40)


@pytest.mark.parametrize("case", SURVEYED)
def test_the_steps_for_features_keep_the_joint_law(case):
    geweke.assert_passes(survey_scores(case))


def too_precise(exact):
    """Only new data are described through the module, so the set-up check does not see this."""
    return lambda *given: (own := exact(*given))._replace(terms=own.terms * [9, 9, 9, 1, 1, 1])


def shifted_precision(exact):
    """In the walk and its correction alike. Warm-up would shorten a move whose correction alone is wrong."""

    def wrong(*given):
        tables = exact(*given)
        tables[:, -1, 1] += 1.0
        return tables

    return wrong


PLANTED = {
    "the surveys' errors": ("shares without a scale or a misfit", surveys, "describe", too_precise),
    "the periods between": (
        "brackets, unit by unit",
        linear,
        "fill_between",
        lambda f: lambda *a: f(*a[:3], 2 * a[3]),
    ),
    "the carry": ("shares", SurveyTarget, "all_priors", shifted_precision),
}


@pytest.mark.parametrize(
    "case", ["shares", pytest.param("brackets, unit by unit", marks=pytest.mark.exhaustive)]
)
def test_the_slide_alone_keeps_the_joint_law_unless_it_leans_one_way(case, monkeypatch):
    monkeypatch.setattr(survey_steps._Turn, "travel", lambda *arguments: 1.0)
    monkeypatch.setattr(survey_steps._Turn, "carry", lambda *arguments: 1.0)
    geweke.assert_passes(survey_scores(case, 300))
    shift = ridge.Ridge.shift
    monkeypatch.setattr(ridge.Ridge, "shift", lambda *given: shift(*given[:-1], abs(given[-1])))
    geweke.assert_fails(survey_scores(case, 300))


@pytest.mark.parametrize("error", PLANTED)
def test_an_error_in_the_steps_for_features_is_noticed(error, monkeypatch):
    case, owner, name, spoil = PLANTED[error]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    geweke.assert_fails(survey_scores(case))

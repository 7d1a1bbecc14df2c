"""Each fault is planted in a healthy fit, and must be the one that the diagnosis names."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import panelbayes as pb
from panelbayes.diagnostics.findings import Finding
from tests import toy

OPTIONS = {"cores": 1, "random_seed": 1, "progressbar": False}
NOISE = np.random.default_rng(0).normal(size=(4, 1000))


@pytest.fixture(scope="module")
def fit():
    return toy.sample(200).fit(**OPTIONS)


def planted(fit, group="posterior", **values):
    idata = fit.idata.copy()
    idata[group] = idata[group].to_dataset().assign({k: (("chain", "draw"), x) for k, x in values.items()})
    return pb.Fit(fit.model, idata, fit.run.settings, fit.run.record, fit.run.chains)


def levels(fit):
    return {f.topic: f.level for f in fit.diagnose().findings if f.level != "ok"}


def calls(fit):
    return [f.advice for f in fit.run.findings if f.advice]


def test_a_healthy_fit_passes(fit):
    diagnosis = fit.diagnose()
    assert diagnosis.ok and not levels(fit)
    assert str(diagnosis).startswith("This fit passed every check")
    assert {f.topic for f in diagnosis.findings} >= {"R-hat", "Effective sample size", "Prior sensitivity"}


def test_slow_chains_are_told_to_go_on(fit):
    slow = planted(fit, mu=lfilter([1], [1, -0.97], NOISE))
    assert levels(slow)["Effective sample size"] == "problem"
    assert "Separate modes" not in levels(slow)
    (call,) = calls(slow)
    assert "fit.extend(" in call
    assert "Not converged" in slow._repr_html_() and "Not converged" not in fit._repr_html_()


def test_chains_in_separate_modes(fit):
    apart = planted(fit, mu=NOISE + np.array([[0], [0], [8], [8]]))
    assert levels(apart)["Separate modes"] == levels(apart)["R-hat"] == "problem"
    assert str(apart.diagnose()).startswith("Do not trust")
    (call,) = calls(apart)
    assert call.startswith("More draws are unlikely to help")
    apart.run.definition = copy.copy(apart.run.definition)
    apart.run.definition.crossing = lambda steps: "Temper it."
    apart.idata = apart.idata  # forgets the findings
    assert calls(apart) == ["Temper it."]


@pytest.mark.parametrize("hurry", [{"tune": 5}, {"sweeps": 1}])
def test_chains_whose_warm_up_could_not_choose_are_told_to_let_it(fit, hurry):
    apart = planted(fit.model.fit(**OPTIONS, **hurry), mu=NOISE + np.array([[0], [0], [8], [8]]))
    (call,) = calls(apart)
    assert call.startswith("Fit again without tune and sweeps")


def test_an_unidentified_model_is_not_also_called_identified(fit):
    own = planted(fit)
    own.run.definition = copy.copy(own.run.definition)
    own.run.definition.findings = lambda trace: [Finding("caution", "Unidentified equation", "On a ridge.")]
    assert ["Identification" in {f.topic for f in x.diagnose().findings} for x in (fit, own)] == [True, False]


def test_two_peaks_that_all_chains_visit_are_a_caution(fit):
    high = NOISE[::-1, ::-1] > 0.5
    twin = planted(fit, mu=10 + NOISE / 100 + 8 * high)
    assert levels(twin)["Separate modes"] == "caution"
    (message,) = (f.message for f in twin.diagnose().findings if f.topic == "Separate modes")
    assert f"{1 - high.mean():.0%} of it has mu near 10; {high.mean():.0%} of it has mu near 18." in message
    assert "Separate modes" not in levels(planted(fit, mu=np.exp(2 * NOISE)))


def test_a_variable_that_never_moves(fit):
    assert levels(planted(fit, mu=np.ones_like(NOISE)))["Stuck chain"] == "problem"


def test_step_statistics(fit):
    rare = np.where(NOISE > 2, 1.0, np.where(NOISE < 0, np.nan, 0))
    assert levels(planted(fit, "sample_stats", Mean_correction=rare)) == {"Low acceptance": "caution"}
    assert levels(planted(fit, "sample_stats", generic_diverging=rare)) == {"Divergences": "problem"}
    assert levels(planted(fit, "sample_stats", diverging=NOISE > 3)) == {"Divergences": "caution"}


def test_a_models_own_problem_bars_it_from_winning(fit):
    own = planted(fit)
    own.run.definition = copy.copy(own.run.definition)
    own.run.definition.findings = lambda trace: [Finding("problem", "Stuck paths", "<b> is stuck.")]
    assert not own.diagnose().ok and not pb.compare({"a": own})["converged"].item()
    assert "&lt;b&gt; is stuck" in own.diagnose()._repr_html_()


def test_a_prior_that_fights_the_data_moves_the_mean_as_theory_says():
    model = toy.sample(100, priors={"mu": pb.Prior("Normal", mu=0, sigma=24**-0.5), "sd": 1.0})
    precision = 100 + 24  # which gives a shift of 1.30, far from where the message's rounding changes
    derivative = 24 * model.definition.y.sum() / precision**2  # of the posterior mean, in the prior's power
    (finding,) = (f for f in model.fit(**OPTIONS).diagnose().findings if f.topic == "Prior sensitivity")
    assert f"mu moves mu by {np.log(2) * derivative * precision**0.5:.1f} sd" in finding.message


def test_weak_identification(fit):
    tight = toy.sample(5, priors={"mu": pb.Prior("Normal", mu=1, sigma=0.05)}).fit(**OPTIONS)
    assert "The data say little about mu" in str(tight.diagnose())
    assert "mu and sd move together" in str(
        planted(fit, mu=NOISE, sd=9 + NOISE + NOISE[::-1] / 20).diagnose()
    )


@pytest.mark.parametrize(("draws", "chains"), [(1, 1), (3, 4), (25, 2), (500, 1)])
def test_short_runs_and_one_chain_are_not_trusted(draws, chains):
    fit = toy.sample(priors={"sd": 1.0}).fit(draws, chains=chains, **OPTIONS)
    assert not fit.diagnose().ok
    assert "<table" in fit._repr_html_() and len(fit.predictive_check().table) == 2


def test_predictive_checks_tell_normal_data_from_skewed(fit):
    assert fit.predictive_check().table["reproduced"].all()
    skewed = fit.model.variant(data=pd.DataFrame({"y": np.exp(NOISE[0])})).fit(200, **OPTIONS)
    check = skewed.predictive_check(100)
    assert check.replicated.shape == (100, 2) and (check.table["p_value"] == 0).all()
    assert str(check).startswith("The model reproduces 0 of 2")
    assert [ax.lines[0].get_xdata()[0] for ax in check.plot().axes] == check.observed.tolist()

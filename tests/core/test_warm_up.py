"""Warm-up's choice of sweeps, on a normal sample whose step for the mean runs only now and then."""

from types import SimpleNamespace

import numpy as np
import pytest

import panelbayes as pb
from panelbayes.core import sampling, warm_up
from panelbayes.inference import runner, workers
from tests import toy, trials

RUN = {"cores": 1, "random_seed": 1, "progressbar": False}


class Lazy(toy.SampleDefinition):
    rate, rescue = 0.05, None

    def sampler(self, graph):
        target, steps = super().sampler(graph)
        steps[0].rate = self.rate
        return target, steps

    def reserve(self, graph):
        if self.rescue is not None:
            steps = super().sampler(graph)[1]
            steps[0].name = "Tempered"
            return steps, self.rescue


def lazy(**attributes):
    model = toy.sample()
    model.definition.__class__ = Lazy
    vars(model.definition).update(attributes)
    return model


def said(fit):
    return [f.message for f in fit.diagnose().findings if f.topic == "Warm-up"]


def assert_same(a, b):
    assert a.idata["posterior"].equals(b.idata["posterior"]) and a.run.settings == b.run.settings


@pytest.fixture(scope="module")
def slow():
    return lazy().fit(300, **RUN)


def test_an_easy_fit_does_no_more_than_it_would_be_told_to():
    chosen, told = toy.sample().fit(100, **RUN), toy.sample().fit(100, sweeps=1, **RUN)
    assert_same(chosen, told)
    assert said(chosen) == ["It chose 1 sweep a draw, of the 64 that the cap on cost allows."]
    assert said(told) == []


def test_a_slow_fit_gets_the_sweeps_that_theory_says(slow):
    """A step that runs one time in twenty gives an effective draw in 39 sweeps. The aim is 0.4 a draw."""
    assert slow.run.settings.sweeps == pytest.approx(0.4 * 39, rel=0.5)
    assert slow.idata["posterior"].sizes["draw"] == 300 and slow.summary()["ess_bulk"].min() > 250
    assert f"It chose {slow.run.settings.sweeps} sweeps" in said(slow)[0]


@pytest.mark.parametrize(("wariness", "expected"), [((0, 0.5, 0), [1, 32]), ((0.5, 1, 1), [32, 64])])
def test_where_modes_may_hide_a_fit_gets_a_share_of_the_cap(wariness, expected):
    fits = [lazy(rate=rate, wariness=wariness).fit(5, **RUN) for rate in (1.0, 0.2)]
    assert [fit.run.settings.sweeps for fit in fits] == expected


@pytest.mark.parametrize(
    ("rates", "wary", "lengths", "sweeps"),
    [
        ([0.45], 0, [100], 1),
        ([0.3, 0.3], 0, [100, 200], 1),
        ([0.3, 0.15], 0, [100, 200], 3),
        ([0.3, 0.24], 0, [100, 200], 2),
        ([0.3, 0.24, 0.3], 0.5, [100, 200, 300], 1),
        ([0.3, 0.24, 0.24], 0.5, [100, 200, 300], 32),
        ([0.3, 0.15], 0.5, [100, 200], 32),
    ],
)
def test_a_narrow_pass_or_a_costly_narrow_miss_is_confirmed_on_more_draws(
    rates, wary, lengths, sweeps, monkeypatch
):
    seen = []

    def scripted(draws):
        seen.append(draws.shape[1])
        return rates[len(seen) - 1] * draws.shape[0] * draws.shape[1]

    monkeypatch.setattr(warm_up.convergence, "least_ess", scripted)
    fit = lazy(tune=200, wariness=(0, wary, 0)).fit(5, **RUN)
    assert fit.run.settings.sweeps == sweeps and seen == lengths


def test_the_cap_and_the_users_own_settings_hold():
    capped = lazy(rate=0.15, cost=warm_up.BUDGET / 3).fit(30, **RUN)  # it would take five sweeps
    assert said(capped) == ["It chose 3 sweeps a draw, as many as the cap on cost allows."]
    assert lazy().fit(30, sweeps=2, **RUN).run.settings.sweeps == 2
    assert lazy().fit(30, tune=10, **RUN).run.settings.sweeps == 1


def test_the_draws_depend_neither_on_cores_nor_on_their_number(slow, tmp_path):
    assert_same(lazy().fit(300, **RUN | {"cores": 2}), slow)
    assert_same(lazy().fit(5, **RUN).extend(295, cores=1, progressbar=False), slow)


@pytest.mark.parametrize("rescue", [None, 1.0])
def test_a_fit_resumes_from_any_point_of_its_trial(rescue, tmp_path, monkeypatch):
    model, options = lazy(rescue=rescue, cost=25.0), RUN | {"draws": 20, "chains": 2}
    whole, advance, calls = model.fit(**options), workers.advance, []

    def interrupted(plan, chain, seconds):
        calls.append(chain.trial)
        if len(calls) % 70 == 0:
            raise KeyboardInterrupt
        return advance(plan, chain, 0.0)

    monkeypatch.setattr(workers, "advance", interrupted)
    for _ in range(100):
        try:
            assert_same(model.fit(**options, checkpoint=tmp_path / "run"), whole)
            break
        except KeyboardInterrupt:
            continue
    assert max(calls[69::70]) > 0 and runner.read_checkpoint(tmp_path / "run")[1][0].done == 70
    with pytest.raises(pb.InputError, match="choice of sweeps"):
        model.fit(**options, sweeps=1, checkpoint=tmp_path / "run")


@trials.statistical_as_long
def test_steps_in_reserve_take_over_only_if_sweeps_cannot_do_and_they_are_affordable():
    assert "Tempered" not in lazy(rescue=1.0).fit(5, **RUN).run.record["steps"]
    assert "Tempered" not in lazy(rescue=2 * warm_up.BUDGET, cost=50.0).fit(5, **RUN).run.record["steps"]
    dear = {"rescue": warm_up.BUDGET / 2, "cost": 10.0}  # no better than chains that cross now and then
    assert "Tempered" not in lazy(rate=0.025, **dear).fit(5, **RUN).run.record["steps"]
    assert "Tempered" in lazy(rate=1e-9, **dear).fit(5, **RUN).run.record["steps"]
    model = lazy(rescue=1.0, cost=50.0)
    fit = model.fit(**RUN)
    assert "Tempered" in fit.run.record["steps"] and fit.diagnose().ok
    assert said(fit)[0].startswith("It chose tempering, and 1 sweep a draw")
    assert_same(model.fit(10, **RUN).extend(990, cores=1, progressbar=False), fit)


@pytest.mark.filterwarnings("ignore::panelbayes.errors.SamplerWarning")
def test_chains_of_an_earlier_release_go_on_with_other_steps(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sampling, "__version__", "0.0.9")
        retired = type("Retired", (toy.ConjugateMean,), {"statistics": {"gone": ()}})
        patch.setattr(toy, "ConjugateMean", retired)
        old = toy.sample().fit(30, **RUN, checkpoint=tmp_path / "run")
    monkeypatch.setattr(toy.ConjugateMean, "statistics", {"new": ()})
    extended = old.extend(200, cores=1, progressbar=False)
    assert_same(toy.sample().fit(230, **RUN, checkpoint=tmp_path / "run"), extended)
    mu = extended.idata["posterior"]["mu"].values
    assert np.array_equal(mu[:, :30], old.idata["posterior"]["mu"]) and mu.shape == (4, 230)
    assert list(extended.idata["sample_stats"].data_vars) == ["new"] and extended.diagnose().ok


@pytest.mark.filterwarnings("ignore::panelbayes.errors.SamplerWarning")
def test_a_step_of_the_same_name_may_remember_more_than_in_an_earlier_release(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sampling, "__version__", "0.0.9")
        old = lazy().fit(30, **RUN, checkpoint=tmp_path / "run")
    update = toy.ConjugateMean.update
    monkeypatch.setattr(toy.ConjugateMean, "new_memory", lambda *_: {"new": np.ones(1)})
    monkeypatch.setattr(toy.ConjugateMean, "update", lambda *given: given[2]["new"] and update(*given))
    resumed = lazy().fit(60, **RUN, checkpoint=tmp_path / "run")
    assert resumed.run.settings.sweeps == old.run.settings.sweeps > 1
    assert_same(old.extend(30, cores=1, progressbar=False), resumed)


def test_chains_that_never_meet_are_not_given_the_whole_cap():
    fit = lazy(rate=1e-9, cost=10.0).fit(30, **RUN)
    assert fit.run.settings.sweeps == 1 and np.ptp(fit.idata["posterior"]["mu"].values, axis=1).max() == 0


def with_r_hats(monkeypatch, *values):
    """The review sees these in turn, and 1 after them."""
    left, real = list(values), warm_up.convergence

    def scripted(draws):
        return np.array([np.nan, 1.0, left.pop(0) if left else 1.0])

    monkeypatch.setattr(warm_up, "convergence", SimpleNamespace(**vars(real) | {"r_hat": scripted}))


@pytest.mark.parametrize(
    ("r_hats", "cost", "sweeps"),
    [
        ([1.009], 1.0, 1),
        ([1.011], 1.0, 2),
        ([1.07, 1.03, 1.02], 1.0, 4),
        ([1.09], 1.0, 1),
        ([1.05, 1.05], 1.0, 2),
        ([1.02, 1.02], 2 * warm_up.BUDGET, 2),
        ([1.05], 2 * warm_up.BUDGET, 1),
    ],
)
def test_chains_go_on_while_a_length_within_reach_may_mend_r_hat(r_hats, cost, sweeps, monkeypatch):
    with_r_hats(monkeypatch, *r_hats)
    fit = lazy(rate=1.0, cost=cost).fit(chains=2, **RUN)
    assert fit.run.settings.sweeps == sweeps and fit.idata["posterior"].sizes["draw"] == 1000
    assert said(fit)[0].startswith("It chose 1 sweep")
    assert (f"went on to {sweeps} times their length" in said(fit)[0]) == (sweeps > 1)


@pytest.mark.parametrize("options", [{"draws": 999}, {"sweeps": 1}, {"tune": 10}])
def test_a_first_look_and_the_users_own_effort_are_not_reviewed(options, monkeypatch):
    with_r_hats(monkeypatch, 1.02)
    assert toy.sample().fit(chains=2, **options, **RUN).run.settings.sweeps == 1


@pytest.mark.parametrize(("draws", "cores"), [(1000, 1), (1001, 2)])
def test_chains_that_went_on_hold_every_other_draw_of_longer_ones(draws, cores, monkeypatch):
    longer = toy.sample().fit(2 * draws + 20, sweeps=1, **RUN).idata["posterior"]["mu"].values
    expected = longer[:, 1 - draws % 2 :: 2]
    with_r_hats(monkeypatch, 1.02)
    fit = toy.sample().fit(draws, **RUN | {"cores": cores})
    assert np.array_equal(fit.idata["posterior"]["mu"], expected[:, :draws])
    extended = fit.extend(10, cores=1, progressbar=False)
    assert np.array_equal(extended.idata["posterior"]["mu"], expected) and said(extended) == said(fit)


def test_a_fit_whose_warm_up_was_misled_converges_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(warm_up.convergence, "least_ess", lambda draws: draws.size)
    model, advance = lazy(rate=0.1), workers.advance
    assert not model.fit(sweeps=1, **RUN).diagnose().ok
    whole = model.fit(**RUN)
    assert whole.diagnose().ok and whole.run.settings.sweeps > 1

    def interrupted(plan, chain, seconds):
        if chain.doublings:
            raise KeyboardInterrupt
        return advance(plan, chain, seconds)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workers, "advance", interrupted)
        model.fit(**RUN, checkpoint=tmp_path / "run")
    for _ in range(2):
        resumed = model.fit(**RUN, checkpoint=tmp_path / "run")
        assert_same(resumed, whole)
        assert said(resumed) == said(whole)


@pytest.mark.parametrize(("r_hats", "sweeps"), [([1.008, 1.012], 2), ([1.012, 1.008], 1), ([1.002, 1.02], 1)])
def test_a_long_fit_near_the_limit_is_reviewed_on_all_its_draws(r_hats, sweeps, monkeypatch):
    with_r_hats(monkeypatch, *r_hats)
    assert toy.sample().fit(2000, chains=2, **RUN).run.settings.sweeps == sweeps


def test_an_interrupt_in_the_review_loses_no_draws(tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(warm_up.Review, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        toy.sample().fit(20, **RUN, checkpoint=tmp_path / "run")
    assert [len(made.draws["mu"]) for (made,) in runner.read_checkpoint(tmp_path / "run")[2]] == [20] * 4


def test_chains_of_another_release_are_not_reviewed_however_often_they_resume(tmp_path, monkeypatch):
    model, path = toy.sample(), tmp_path / "run"
    with monkeypatch.context() as earlier:
        earlier.setattr(sampling, "__version__", "0.1.9")
        model.fit(20, **RUN, checkpoint=path)
    with pytest.warns(UserWarning, match="0.1.9"):
        model.fit(40, **RUN, checkpoint=path)
    with_r_hats(monkeypatch, 1.02)
    assert model.fit(1000, **RUN, checkpoint=path).run.settings.sweeps == 1

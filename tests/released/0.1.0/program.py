"""A user's program, written against 0.1.0. Every later release must run it as it is."""

from pathlib import Path

import numpy as np
import pandas as pd

import panelbayes as pb

QUICK = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def wages(folder):
    data = pb.datasets.nlswork().dropna(subset="grade").query("idcode <= 60")
    data.to_csv(folder / "wages.csv", sep=";", decimal=",", index=False)
    data = pb.read_table(
        folder / "wages.csv", encoding="utf-8", separator=";", decimal=",", header=1, text=[], missing=[-99]
    )
    data["indexed"] = pb.simulation.index_wages(data, "ln_wage", time="year", by="black", log=True)
    priors = {"gamma": pb.Prior("Uniform", lower=0, upper=1)}
    model = pb.WagePanel(
        "ln_wage ~ grade + ttl_exp", data, unit="idcode", time="year", first="grade", priors=priors, fill=True
    )
    fits = pb.fit_all({"normal": model, "mixture": model.variant(components={"shock": 2})}, **QUICK)
    fit = fits["normal"].extend(2, cores=1, progressbar=False)
    fit.save(folder / "wages.nc")
    fit = pb.load(folder / "wages.nc")
    future = data[data["year"] == 88].assign(year=89)
    forecast, population = fit.forecast(future, draws=20), fit.start_population(base_year=88, draws=2)
    preset, comparison = pb.simulation.Preset("male", "primary"), pb.compare(fits, conditional=True)
    pb.report(fits, folder / "report.html", title="Wages", tables=folder / "tables", draws=40)
    pb.export_table(comparison, folder / "criteria.tex", digits=2)
    return {
        "wage fit": fit,
        "diagnosis": fit.diagnose(),
        "finding": fit.diagnose().findings[0],
        "predictive check": fit.predictive_check(10, 0),
        "wage summary": fit.summary(["gamma", "beta"], 0.9),
        "comparison": comparison,
        "wage likelihood": fit.log_likelihood(10, 0)["log_likelihood"].to_dataset(),
        "wage imputations": fit.impute(10, 0.8, 0),
        "long run": fit.long_run(0.8),
        "wage forecast": forecast.summary(0.8),
        "stepped": population.step(future),
        "state": population.state,
        "refit": fit.refit_mixtures(1).mixtures,
        "distribution": fit.check_distribution(False, 0.9, 5),
        "mobility": fit.check_mobility(1, 3, 0.9, 5),
        "groups": pb.simulation.group_table({"ours": fit, "paper": preset}),
        "register": preset.simulate(5, 3, coefficients=[0.1], random_seed=0),
    }


def system():
    formulas = ["log(emp) ~ log(wage)", "log(capital) ~ log(wage)"]
    data = pb.datasets.empl_uk()
    model = pb.SUR(formulas, data, unit="firm", time="year", shared="log(wage)", names=["a", "b"])
    fit, best = model.fit(20, 20, 2, 1, 1, False, "gibbs"), model.mle()
    return {
        "system fit": fit,
        "estimate": best,
        "group estimates": model.gls_by_group(common=True),
        "classical": pd.concat([e.summary() for e in (model.within(), model.between(), model.gls(), best)]),
        "simulated": model.simulate(best.params, best.cov_effect, best.cov_error, random_seed=0),
        "effects": fit.unit_effects(10, 0.8),
        "system imputations": fit.impute(10, 0.8),
        "predictions": fit.predict(data[:3], kind="unit", draws=10),
    }


def incomes():
    data = pb.datasets.income_limits().query("year > 2008")
    options = {"share": "share", "sample_size": 5000, "design": "quantiles", "family": "fisk"}
    model = pb.GroupedIncome(data, time="year", upper="upper", regressors={"a": "year"}, **options)
    fit = model.fit(**QUICK)
    return {
        "income fit": fit,
        "inequality": fit.inequality(10, top=[0.1], poverty=[0.5], poverty_line=20_000),
        "parameters": fit.parameters(10),
        "lorenz": fit.lorenz([0.5], 10),
        "income forecast": fit.forecast(2, None, 10),
        "gini effects": fit.gini_effects(1, 10),
        "update rate": fit.update_rate(),
    }


def volatility():
    model = pb.StochasticVolatility("pound", pb.datasets.exchange_rates()[:60], time="date", stationary=True)
    fit = model.fit(**QUICK)
    return {
        "volatility fit": fit,
        "volatility": fit.volatility(10),
        "volatility forecast": fit.forecast(2, None, 10),
        "calibration": pb.calibrate(model, 10, draws=5, tune=0, cores=1, random_seed=0, progressbar=False),
    }


def factors():
    women = pb.datasets.nlswork().query("year <= 73 and south >= 0")
    women = women.assign(wage=np.exp(women["ln_wage"]))
    growth = pb.decile_growth(women, group="south", time="year", value="wage", bins=3)
    model = pb.DynamicFactor(
        growth.drop(index=4), group="south", series="decile", time="year", value="growth"
    )
    choice = pb.choose_factors(model, [0, 1], 1, **QUICK)
    fit = choice.fits[1, 1]
    return {
        "factor fit": fit,
        "factor choice": choice,
        "growth": growth,
        "shares": fit.variance_shares(),
        "share table": fit.share_table(0.68, formatted=False),
        "factors": fit.factors(10),
        "contributions": fit.contributions(0.68, 10),
        "factor imputations": fit.impute(10, 0.8),
        "factor forecast": fit.forecast(2, 0.8, 10),
    }


def run(folder):
    return wages(Path(folder)) | system() | incomes() | volatility() | factors()

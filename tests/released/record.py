"""Record what holds later releases to the installed one: `python -m tests.released.record FOLDER`.

FOLDER has the release's `program.py`. What is recorded is never written again.
"""

import json
import pickle
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import panelbayes as pb
from panelbayes.cli import main
from tests.released.surface import surface

QUICK = {"draws": 10, "tune": 30, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
TABLES = pd.DataFrame | xr.Dataset | xr.DataArray
STUDY = """\
[data]
file = "../wages.csv"

[model]
type = "WagePanel"
formula = "ln_wage ~ x1"
unit = "person"
time = "year"

[fit]
draws = 20
tune = 20
chains = 2
cores = 1
"""


def form(result):
    """What a program relies on in a table: its labels and shape."""
    if isinstance(result, pd.DataFrame):
        return {"index": list(result.index.names), "columns": list(map(str, result)), "rows": len(result)}
    variables = result.data_vars if isinstance(result, xr.Dataset) else {"values": result}
    return {name: [list(x.dims), list(x.shape)] for name, x in variables.items()}


def run_program(folder, scratch):
    """The surface, and the form of each table that the folder's program makes."""
    results = runpy.run_path(str(folder / "program.py"))["run"](scratch)
    forms = {name: form(x) for name, x in results.items() if isinstance(x, TABLES)}
    return surface({name: x for name, x in results.items() if name not in forms}), forms


def wage_model(data, formula="ln_wage ~ x1", **options):
    return pb.WagePanel(formula, data, unit="person", time="year", **options)


def factor_model(**options):
    areas = {"CAN": "America", "USA": "America", "DEU": "Europe", "FRA": "Europe"}
    growth = pb.datasets.pwt().assign(area=lambda d: d["country"].map(areas)).dropna().query("year > 2011")
    return pb.DynamicFactor(growth, group="country", series="series", time="year", value="growth", **options)


def models(wages):
    """One for each kind of state that a fit can hold."""
    brackets = pb.datasets.earnings_brackets().query("gender == 'female'")
    survey = {"transitory": True, "types": 2, "components": {"shock": 2}, "persistence": "by_shock"}
    return {
        "transitory": wage_model(wages.assign(year=2 * wages["year"]), transitory=True, step=2),
        "survey": wage_model(wages, **survey, variance="x1", top_code=wages["ln_wage"].quantile(0.9)),
        "lags": pb.SUR(["ln_wage ~ lag(x1) + unit_mean(x1)"], wages, unit="person", time="year"),
        "misfit": pb.GroupedIncome(
            brackets, time="year", step=2, upper="upper", count="count", family="fisk"
        ),
        "leverage": pb.StochasticVolatility(
            "pound", pb.datasets.exchange_rates()[:40], time="date", errors="t", leverage=True, mean="1"
        ),
        "regions": factor_model(region="area"),
        "scales": factor_model(priors={"loading_scale": pb.Prior("HalfNormal", sigma=0.5)}, tempering=3),
    }


def exact_likelihood(fit):
    """Each point's log-likelihood at the first draw, or None if it is simulated."""
    a, b = (fit.log_likelihood(1, seed)["log_likelihood"]["y"].values[0, 0] for seed in (0, 1))
    return a.tolist() if np.allclose(a, b, rtol=0, atol=1e-10) else None


def future_of(wages):
    return wages[wages["year"] == 2005].assign(year=2006, ln_wage=np.nan)


def small_results(fit):
    return {"priors": fit.model.priors, "diagnosis": fit.diagnose(), "check": fit.predictive_check(4)}


def record(folder):
    def write(name, content):
        lines = (f"{json.dumps(key)}: {json.dumps(x)}" for key, x in content.items())
        with open(folder / name, "x") as file:
            file.write("{\n" + ",\n".join(lines) + "\n}\n")

    names, forms = run_program(folder, tempfile.mkdtemp())
    write("surface.json", names)
    write("forms.json", forms)
    preset = pb.simulation.Preset("male", "primary")
    wages = preset.simulate(12, 5, coefficients=[0.1], leavers=0.5, missing=0.15, random_seed=0)
    wages.assign(year=wages["year"] + 2000).round(4).to_csv(folder / "wages.csv", index=False)
    wages, expected = pb.read_table(folder / "wages.csv"), {}
    for name, model in models(wages).items():
        fit = model.fit(**QUICK)
        fit.save(folder / f"{name}.nc")
        expected[name] = {"means": fit.summary()["mean"].to_dict(), "likelihood": exact_likelihood(fit)}
    write("fits.json", expected)

    model = wage_model(wages, "ln_wage ~ center(x1) + C(year)", components=2, entry="entry")
    fit = model.fit(**QUICK)
    (folder / "results.pickle").write_bytes(pickle.dumps(small_results(fit)))
    population = fit.start_population(draws=3, parameter_uncertainty=True)
    (folder / "population.pickle").write_bytes(pickle.dumps(population))
    write("population.json", {"stepped": population.step(future_of(wages)).to_numpy().tolist()})

    wage_model(wages).fit(**QUICK, checkpoint=folder / "checkpoint.npz")
    factor_model(region="area").fit(**QUICK, checkpoint=folder / "regions-checkpoint.npz")
    (folder / "study").mkdir()
    (folder / "study" / "study.toml").write_text(STUDY)
    main(["fit", str(folder / "study" / "study.toml")])
    for path in [*folder.glob("study/*/tables/*"), *folder.glob("study/*/report.html")]:
        path.unlink()


if __name__ == "__main__":
    record(Path(sys.argv[1]))

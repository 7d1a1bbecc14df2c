"""Results of several groups side by side, as in the paper's appendix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.errors import InputError, choice
from panelbayes.inference.mixture import SCALE
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.results import WageFit
from panelbayes.models.wage.simulation.presets import Preset
from panelbayes.models.wage.simulation.refit import Refit, mixture_table, named_laws

_DYNAMICS = ("gamma", "phi", "rho_first", "rho", "first_sd", "effect_sd", "shock_sd")


def group_table(fits: Mapping[Any, Any], table: str = "dynamics") -> pd.DataFrame:
    """Wage fits side by side, as in the paper's appendix. Like its tables, this shows variances.

    Parameters
    ----------
    fits : mapping of names to fits
        A `Preset` may stand in for a fit in "dynamics" and "mixtures", and a `Refit` in "mixtures".
    table : {"first", "dynamics", "mixtures", "long_run"}, default "dynamics"
        Table A1, A2, A3 or A4.

    Returns
    -------
    DataFrame
        One column a group. Rows have each parameter's posterior mean and sd, or each component's mean,
        variance and weight.

    Examples
    --------
    >>> presets = {sex: pb.simulation.Preset(sex, "primary") for sex in ("male", "female")}
    >>> list(pb.simulation.group_table(presets))
    ['male', 'female']
    """
    choice("table", table, ["first", "dynamics", "mixtures", "long_run"])
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must map the names of groups to wage fits, as pb.fit_all returns them.")
    columns = []
    for name, fit in fits.items():
        if table == "mixtures" and isinstance(fit, WageFit | Preset | Refit):
            columns.append(_mixtures(fit))
        elif table == "dynamics" and isinstance(fit, Preset):
            printed = pd.DataFrame([fit.parameters])
            columns.append(_moments(_dynamics(printed)))
        elif isinstance(fit, WageFit):
            columns.append(_moments(_draws(fit, table)))
        else:
            raise InputError(
                f"Group {name!r} is a {type(fit).__name__}; the {table!r} table needs a wage fit."
            )
    result = pd.concat(columns, axis=1, sort=False).set_axis(pd.Index(list(fits)), axis=1)
    rows = result.index.to_frame(index=False)
    ranks = [pd.factorize(rows[level])[0] for level in rows.columns]
    family = pd.factorize(rows.iloc[:, 0].str.split("[").str[0])[0]
    return result.iloc[np.lexsort([*ranks[::-1], family])]


def _draws(fit: WageFit, table: str) -> pd.DataFrame:
    if table == "long_run":
        return fit.run.definition.long_run(fit.run.draws())
    draws, equations = fit.run.draws(), fit.run.definition.layout.equations
    if table == "first":
        return pd.DataFrame(draws["beta_first"], columns=equations.first_names)
    columns: dict[str, np.ndarray] = {}
    for name in _DYNAMICS:
        if equations.entries is not None and name in ("phi", "first_sd"):
            columns |= {f"{name}[{entry}]": draws[name][:, g] for g, entry in enumerate(equations.entries)}
        else:
            columns[name] = draws[name]
    return _dynamics(pd.DataFrame(columns))


def _dynamics(draws: pd.DataFrame) -> pd.DataFrame:
    """In the paper's order, with standard deviations squared."""
    columns = {}
    for name in sorted(draws, key=lambda name: _DYNAMICS.index(name.split("[")[0])):
        is_sd = name.split("[")[0].endswith("_sd")
        columns[name.replace("_sd", "_variance", 1) if is_sd else name] = draws[name] ** (2 if is_sd else 1)
    return pd.DataFrame(columns)


def _moments(draws: pd.DataFrame) -> pd.Series:
    return draws.agg(["mean", "std"]).rename({"std": "sd"}).T.stack().rename_axis(["parameter", "statistic"])


def _mixtures(source: WageFit | Preset | Refit) -> pd.Series:
    if isinstance(source, Preset | Refit):
        table = source.mixtures.assign(scale=source.mixtures["scale"] ** 2)
    else:
        layout, means = source.run.definition.layout, {}
        draws = [named_laws(layout, p) for p in Parameters.each(source.run.draws())]
        for name in draws[0]:
            laws = np.array([draw[name] for draw in draws])
            laws[:, SCALE] **= 2
            means[name] = laws.mean(axis=0)
        table = mixture_table(means)
    table = table.rename(columns={"scale": "variance"})[["mean", "variance", "weight"]]
    return table.rename_axis(columns="parameter").stack().swaplevel()

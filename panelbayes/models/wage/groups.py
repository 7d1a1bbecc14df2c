"""Results of several groups side by side, as in the paper's appendix and figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelbayes.diagnostics import convergence
from panelbayes.display.intervals import central
from panelbayes.errors import InputError, choice, unknown, whole
from panelbayes.inference.mixture import SCALE
from panelbayes.models.wage import plots
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.results import WageFit
from panelbayes.models.wage.simulation.presets import Preset
from panelbayes.models.wage.simulation.refit import Refit, mixture_table, named_laws

_DYNAMICS = ("gamma", "phi", "rho_first", "rho", "first_sd", "effect_sd", "shock_sd", "transitory_sd")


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
    _require_groups(fits)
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


def group_plot(
    fits: Mapping[Any, Any],
    parameters: str | Sequence[str] | None = None,
    *,
    colour: int | None = None,
    probability: float = 0.9,
) -> Figure:
    """Estimates across groups, one panel a parameter, as in the paper's figures 2 to 6.

    Parameters
    ----------
    fits : mapping of names to fits
        A `Preset` may stand in for a fit. It has no coefficients, and no intervals.
    parameters : str or list of str, optional
        Named as in `fit.summary()`, like "gamma", "shock_sd" or "beta[grade]"; "long_run[grade]" is
        beta / (1 - gamma). A name without its brackets gives all of its kind. By default, the dynamics and
        standard deviations.
    colour : int, optional
        If the names of groups are tuples, the position of the part to show as colours, from 0. By default
        the part with the fewest values, or the last of several such.
    probability : float, default 0.9
        The mass of the central interval.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `savefig` writes.

    Examples
    --------
    >>> groups = [(sex, school) for sex in ("male", "female") for school in ("primary", "vocational")]
    >>> presets = {group: pb.simulation.Preset(*group) for group in groups}
    >>> len(pb.simulation.group_plot(presets, ["gamma", "phi"]).axes)
    3
    """
    lower, upper = central(probability)
    _require_groups(fits)
    index, estimates = _places(list(fits), colour), []
    for name, fit in fits.items():
        if isinstance(fit, Preset):
            estimates.append(fit.parameters.to_frame("median"))
        elif isinstance(fit, WageFit):
            quantiles = _scalars(fit).quantile([lower, 0.5, upper]).T
            estimates.append(quantiles.set_axis(["lower", "median", "upper"], axis=1))
        else:
            raise InputError(f"Group {name!r} is a {type(fit).__name__}, not a wage fit or a Preset.")
    known = list(dict.fromkeys(name for table in estimates for name in table.index))
    shown = {}
    for name in _chosen(parameters, known):
        rows = [table.reindex([name], columns=["lower", "median", "upper"]) for table in estimates]
        shown[name] = pd.DataFrame(np.vstack(rows), index, rows[0].columns)
    return plots.groups(shown, probability)


def _require_groups(fits: Any) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must map the names of groups to wage fits, as pb.fit_all returns them.")


def _places(keys: list[Any], colour: int | None) -> pd.MultiIndex:
    """Each group's text on the axis, and the text of its colour."""
    parts = [[str(part) for part in (key if isinstance(key, tuple) else [key])] for key in keys]
    length = len(parts[0])
    if length < 2 or any(len(key) != length for key in parts):
        if colour is not None:
            raise InputError("colour needs the names of all groups to be tuples of the same length.")
        return pd.MultiIndex.from_tuples([(", ".join(key), "") for key in parts])
    if colour is None:
        counts = [len(set(values)) for values in zip(*parts, strict=True)]
        varying = [j for j in range(length) if counts[j] > 1]
        colour = min(reversed(varying if len(varying) > 1 else range(length)), key=counts.__getitem__)
    elif whole("colour", colour, 0) >= length:
        raise InputError(f"colour must be a position in the groups' names, 0 to {length - 1}, not {colour}.")
    return pd.MultiIndex.from_tuples([(", ".join(k[:colour] + k[colour + 1 :]), k[colour]) for k in parts])


def _chosen(parameters: Any, known: list[str]) -> list[str]:
    """The names asked for, with each name of a kind replaced by its members."""
    kinds = {name: name.split("[")[0] for name in known}
    if parameters is None:
        return [name for kind in _DYNAMICS for name in known if kinds[name] == kind]
    wanted = list(parameters) if np.iterable(parameters) and not isinstance(parameters, str) else [parameters]
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise InputError(f"parameters must be one or more names, like 'gamma', not {parameters!r}.")
    chosen = []
    for asked in wanted:
        if not (members := [name for name in known if asked in (name, kinds[name])]):
            raise unknown("parameter", asked, dict.fromkeys([*kinds.values(), *known]))
        chosen += members
    return chosen


def _scalars(fit: WageFit) -> pd.DataFrame:
    """(draws, names) of all that `group_plot` can show."""
    draws = convergence.scalars(fit.run.monitored())
    reported = pd.DataFrame(draws.values.reshape(-1, draws.sizes["scalar"]), columns=draws["scalar"].values)
    table = pd.concat(
        [_process(fit), reported, _draws(fit, "long_run").add_prefix("long_run[").add_suffix("]")], axis=1
    )
    return table.loc[:, ~table.columns.duplicated()]


def _draws(fit: WageFit, table: str) -> pd.DataFrame:
    if table == "long_run":
        return fit.run.definition.long_run(fit.run.draws())
    if table == "first":
        terms = fit.run.definition.layout.equations.first_names
        return pd.DataFrame(fit.run.draws()["beta_first"], columns=terms)
    return _dynamics(_process(fit))


def _process(fit: WageFit) -> pd.DataFrame:
    """(draws, names) of the dynamics and standard deviations that the fit has."""
    draws, entries = fit.run.draws(), fit.run.definition.layout.equations.entries
    columns: dict[str, np.ndarray] = {}
    for name in _DYNAMICS:
        if entries is not None and name in ("phi", "first_sd"):
            columns |= {f"{name}[{entry}]": draws[name][:, g] for g, entry in enumerate(entries)}
        elif name in draws:
            columns[name] = draws[name]
    return pd.DataFrame(columns)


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

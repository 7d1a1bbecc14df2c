"""Rank fits of the same observations."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import softmax

from panelbayes.diagnostics.criteria import Criteria, conditional_dic, criteria
from panelbayes.diagnostics.protocols import Fitted, Sampled
from panelbayes.errors import InputError, whole

type Group = tuple[tuple[str, Any], ...]  # each column with its value

# By draws and seed, so that a report after a comparison does not evaluate the likelihood again.
_computed: WeakKeyDictionary[Sampled, dict[tuple[int, int], Criteria]] = WeakKeyDictionary()


def compare(
    fits: Mapping[Any, Fitted], *, draws: int = 1000, conditional: bool = False, random_seed: int = 0
) -> pd.DataFrame:
    """DIC, WAIC and LOO with latents integrated out. Groups from `fit_all` are compared apart.

    Parameters
    ----------
    fits : mapping of names to Fit
        Fits of the same observations.
    draws : int, default 1000
        About how many evenly spaced posterior draws to use.
    conditional : bool, default False
        Add the DIC given the latents, which rewards extra latents.
    random_seed : int, default 0
        Of the random numbers.

    Returns
    -------
    DataFrame
        One row a fit, the best by LOO first. elpd is in natural logarithms, summed over units, surveys or
        periods; higher is better, and for DIC lower.

    Examples
    --------
    >>> model = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm")
    >>> fits = pb.fit_all({"effects": model, "pooled": model.variant(effects="none")})
    >>> pb.compare(fits).index[0]
    'effects'
    """
    groups = split_by_group(fits)
    if len(groups) == 1 or all(len(members) == 1 for members in groups.values()):
        return _rank(fits, draws, conditional, random_seed)
    return stacked({group: _rank(own, draws, conditional, random_seed) for group, own in groups.items()})


def stacked(tables: Mapping[Group, pd.DataFrame]) -> pd.DataFrame:
    """The comparisons of several groups as one table, indexed by group and name."""
    if () in tables:
        return tables[()]
    keys = [(*(label for _, label in group), name) for group, table in tables.items() for name in table.index]
    names = [*(column for column, _ in next(iter(tables))), "model"]
    return pd.concat(tables.values()).set_axis(pd.MultiIndex.from_tuples(keys, names=names))


def split_by_group[F: Fitted](fits: Mapping[Any, F]) -> dict[Group, dict[Any, F]]:
    """Fits under their own names, within the groups that `fit_all` split the data into."""
    _require_fits(fits)
    found = {key: tuple(map(tuple, fit.run.record.get("group", ()))) for key, fit in fits.items()}
    if not all(found.values()) or len({tuple(c for c, _ in group) for group in found.values()}) > 1:
        return {(): dict(fits)}
    groups: dict[Group, dict[Any, F]] = {}
    for key, fit in fits.items():
        labels = tuple(label for _, label in found[key])
        parts = key if isinstance(key, tuple) else (key,)
        name = fit.run.definition.name if parts == labels else parts[-1] if parts[:-1] == labels else key
        groups.setdefault(found[key], {})[name] = fit
    return groups


def _rank(fits: Mapping[Any, Fitted], draws: int, conditional: bool, random_seed: int) -> pd.DataFrame:
    require_comparable(fits)
    whole("draws", draws)
    whole("random_seed", random_seed, 0)
    rows, pointwise = {}, {}
    for name, fit in fits.items():
        known = _computed.setdefault(fit.run, {})
        if (draws, random_seed) not in known:
            known[draws, random_seed] = criteria(fit.run, draws, fit.run.generator(random_seed))
        found = known[draws, random_seed]
        terms = pointwise[name] = found.pointwise
        rows[name] = {
            "elpd_loo": terms["elpd_loo"].sum(),
            "se_loo": _standard_error(terms["elpd_loo"]),
            "p_loo": terms["p_loo"].sum(),
            "elpd_waic": terms["elpd_waic"].sum(),
            "se_waic": _standard_error(terms["elpd_waic"]),
            "p_waic": terms["p_waic"].sum(),
            **{key: getattr(found, key) for key in ("dic", "p_dic", "dic_variance", "p_dic_variance")},
            "max_pareto_k": terms["pareto_k"].max(),
            "high_pareto_k": int((terms["pareto_k"] > found.good_k).sum()),
            "likelihood_mcse": found.likelihood_mcse,
            "max_r_hat": fit.run.summary["r_hat"].max(),
            "converged": fit.run.converged,
        }
        if conditional:
            dic, penalty = conditional_dic(fit.run, draws, fit.run.generator(random_seed))
            rows[name] |= {"dic_conditional": dic, "p_dic_conditional": penalty}
    order = sorted(rows, key=lambda name: -rows[name]["elpd_loo"])
    table = pd.DataFrame([rows[name] for name in order], index=pd.Index(order, tupleize_cols=False))
    best = pointwise[order[0]]
    for position, key in (2, "loo"), (7, "waic"):
        differences = [pointwise[name][f"elpd_{key}"] - best[f"elpd_{key}"] for name in order]
        table.insert(position, f"diff_{key}", [d.sum() for d in differences])
        table.insert(position + 1, f"se_diff_{key}", [_standard_error(d) for d in differences])
    elpd = np.column_stack([pointwise[name]["elpd_loo"].reindex(best.index) for name in order])
    table.insert(4, "weight", stacking_weights(elpd))
    table.insert(table.columns.get_loc("dic") + 1, "diff_dic", table["dic"] - table["dic"].iloc[0])
    return table


def stacking_weights(elpd: np.ndarray) -> np.ndarray:
    """The weights of the mixture of predictions with the best LOO score, by EM. `elpd` is (point, fit)."""
    density = softmax(elpd, axis=1)
    weights = np.full(elpd.shape[1], 1 / elpd.shape[1])
    for _ in range(20_000):
        gain = (density / (density @ weights)[:, None]).mean(axis=0)
        weights *= gain
        if (gain.max() - 1) * len(elpd) < 1e-6:  # bounds what the score could still gain
            break
    return weights / weights.sum()


def _require_fits(fits: Any) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("Give the fits by name, as in {'normal': a, 'mixture': b}.")
    for name, fit in fits.items():
        if not isinstance(fit, Fitted):
            raise InputError(f"{name!r} is a {type(fit).__name__}, not a fit. Call its fit() first.")


def require_comparable(fits: Any) -> None:
    """Refuse anything but named fits of the same observations, in any order."""
    _require_fits(fits)
    (first, reference), *others = fits.items()
    expected = _sorted_observations(reference) if others else None
    for name, fit in others:
        assert expected is not None
        found = _sorted_observations(fit)
        if len(found) == len(expected) and (censored := _censored(fit)) != _censored(reference):
            raise InputError(
                f"{first!r} has {_censored(reference):,} censored outcomes and {name!r} has {censored:,}, so "
                "their criteria cannot be compared. Give both the same top_code."
            )
        if found.shape != expected.shape:
            reason = f"{len(expected):,} and {len(found):,} observed values"
        elif not all(_same(found[j], expected[j]) for j in found):
            reason = "the same number of values, but other values or labels"
        elif set(map(str, fit.run.definition.points())) != set(map(str, reference.run.definition.points())):
            reason = "the same values, grouped into other units or periods"
        else:
            continue
        raise InputError(
            f"{first!r} and {name!r} were fitted to different observations ({reason}), so their criteria "
            "cannot be compared. A regressor with blanks can cause this: drop its blank rows from both."
            + (" So can groups that only one joins: join them in the table." if "upper" in found else "")
        )


def _censored(fit: Fitted) -> int:
    return int(np.sum(fit.run.definition.observations().get("censored", 0)))


def _sorted_observations(fit: Fitted) -> pd.DataFrame:
    table = fit.run.definition.observations()
    columns = [x.astype(float) if x.dtype.kind in "biuf" else x.astype(str) for _, x in table.items()]
    return pd.DataFrame(dict(enumerate(columns))).sort_values(list(range(len(columns))), ignore_index=True)


def _same(a: pd.Series, b: pd.Series) -> bool:
    if a.dtype.kind == b.dtype.kind == "f":
        return np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)
    return a.equals(b)


def _standard_error(terms: pd.Series) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=1)))

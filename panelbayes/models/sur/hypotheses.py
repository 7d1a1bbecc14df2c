"""The result of a classical test, and Wald's test of linear hypotheses."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes.errors import InputError, choice, listing, texts
from panelbayes.models.sur.clusters import blank_note
from panelbayes.models.sur.restrictions import solve_rows

_ROUNDING = 1e-12  # a variance, relative to that of the same coefficients if they were uncorrelated


@dataclass(frozen=True, repr=False)
class Hypothesis:
    """A test of a null hypothesis.

    Attributes
    ----------
    method, null : str
        The test's name, and what it takes to be true.
    statistic : float
        Chi-squared under the null in large samples, unless `notes` says otherwise.
    df : int
        The number of independent restrictions.
    p_value : float
        The chance under the null of a larger statistic.
    notes : list of str
        What bears on reading it.

    Examples
    --------
    >>> model = pb.SUR(["log(emp) ~ log(wage) + log(output)"], pb.datasets.empl_uk(), unit="firm")
    >>> round(model.breusch_pagan_effects().statistic, 2)
    3093.25
    """

    method: str
    null: str
    statistic: float
    df: int
    p_value: float
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        p_value = f"{self.p_value:.3g}" if self.p_value else "under 1e-300"
        figures = f"Statistic {self.statistic:.6g}, df {self.df}, p-value {p_value}"
        return "\n".join([self.method, f"Null: {self.null}", figures, *self.notes])


def chi_squared(method: str, null: str, statistic: float, df: int, notes: Sequence[str] = ()) -> Hypothesis:
    return Hypothesis(method, null, float(statistic), int(df), float(stats.chi2.sf(statistic, df)), [*notes])


def is_clustered(cov_type: str) -> bool:
    return bool(choice("cov_type", cov_type, ["plain", "clustered"]) == "clustered")


def wald(
    params: pd.Series, spread: np.ndarray, plain: np.ndarray, restrictions: str | Sequence[str]
) -> tuple[float, int, np.ndarray]:
    """The statistic, its degrees of freedom, and which coefficients it involves.

    `plain` is singular only where the model is restricted.
    """
    rows = solve_rows(texts("restrictions", restrictions), list(params.index))
    if not len(rows):
        raise InputError(f"Give at least one equation to test, such as '{params.index[-1]} = 0'.")
    used = rows[:, :-1].any(axis=0)
    if (unknown := used & params.isna()).any():
        raise InputError(f"This estimator does not identify {listing(params.index[unknown])}.")
    if (blank := used & np.isnan(np.diag(spread))).any():
        labels = list(params.index[blank])
        if np.isnan(np.diag(plain)[blank]).any():
            raise InputError(f"This estimator gives no standard error for {listing(labels)}.")
        raise InputError(blank_note(labels))
    weights, block = rows[:, :-1][:, used], np.ix_(used, used)
    gap = weights @ params[used].to_numpy() + rows[:, -1]
    scale = np.sqrt(weights**2 @ np.diag(plain[block]))
    scale = np.where(scale > 0, scale, 1.0)
    size = (np.abs(weights) @ params[used].abs().to_numpy() + np.abs(rows[:, -1])) / scale
    weights, gap = weights / scale[:, None], gap / scale
    values, vectors = np.linalg.eigh(weights @ plain[block] @ weights.T)
    open_, settled = vectors[:, values > _ROUNDING], vectors[:, values <= _ROUNDING]
    if (np.abs(gap @ settled) > 1e-6 * size @ np.abs(settled) + 1e-6 * np.abs(gap).max()).any():
        raise InputError("The hypothesis contradicts the model's own restrictions.")
    if not open_.size:
        raise InputError("The model's own restrictions already impose the hypothesis. Test it without them.")
    weights, gap = open_.T @ weights, gap @ open_
    return float(gap @ np.linalg.lstsq(weights @ spread[block] @ weights.T, gap)[0]), len(gap), used

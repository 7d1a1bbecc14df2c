"""The choice of the numbers of world and local factors."""

from collections.abc import Iterable
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from panelbayes.diagnostics.comparison import compare
from panelbayes.errors import InputError, choice, whole
from panelbayes.models.batch import fit_all
from panelbayes.models.factor import DynamicFactor
from panelbayes.models.factor.results import FactorFit

_LOWEST_IS_BEST = {"elpd_loo": False, "elpd_waic": False, "dic": True, "dic_variance": True}


class FactorChoice(NamedTuple):
    """`table` is `pb.compare`'s, the best first; it and `fits` are keyed by (world, local)."""

    table: pd.DataFrame
    fits: dict[tuple[int, int], FactorFit]

    @property
    def best(self) -> FactorFit:
        return self.fits[self.table.index[0]]

    def __repr__(self) -> str:
        return self._brief().to_string(float_format="{:.5g}".format)

    def _repr_html_(self) -> str:
        return self._brief().to_html(float_format="{:.5g}".format)

    def _brief(self) -> pd.DataFrame:
        return self.table[["elpd_loo", "diff_loo", "se_diff_loo", "dic", "dic_conditional", "max_r_hat"]]


def choose_factors(
    model: DynamicFactor,
    world: int | Iterable[int] = (1, 2, 3),
    local: int | Iterable[int] = (1, 2, 3),
    *,
    criterion: str = "elpd_loo",
    **fit_options: Any,
) -> FactorChoice:
    """Fit `model` with every pair of numbers, and rank the fits by the exact integrated likelihood.

    world, local: the numbers to try; a single number holds that one fixed.
    criterion: "elpd_loo", "elpd_waic", "dic" or "dic_variance". The conditional DIC is shown beside them.
    fit_options: those of `fit`.
    """
    if not isinstance(model, DynamicFactor):
        raise InputError(f"choose_factors takes a DynamicFactor model, not a {type(model).__name__}.")
    choice("criterion", criterion, _LOWEST_IS_BEST)
    grid = product(_numbers("world", world), _numbers("local", local))
    fits = fit_all({pair: model._resized(*pair) for pair in grid}, **fit_options)
    table = compare(fits, conditional=True)
    table.index = pd.MultiIndex.from_tuples(list(table.index), names=["world", "local"])
    return FactorChoice(
        table.sort_values(criterion, ascending=_LOWEST_IS_BEST[criterion], kind="stable"), fits
    )


def _numbers(name: str, given: Any) -> list[int]:
    found = sorted({whole(name, n, 0) for n in (given if isinstance(given, Iterable) else [given])})
    if not found:
        raise InputError(f"{name} lists no numbers of factors.")
    return found

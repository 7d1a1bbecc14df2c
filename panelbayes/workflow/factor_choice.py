"""The choice of the numbers of factors."""

import math
import warnings
from collections.abc import Iterable
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from panelbayes.diagnostics.comparison import compare
from panelbayes.errors import DataWarning, InputError, choice, whole
from panelbayes.models.factor import DynamicFactor
from panelbayes.models.factor.results import FactorFit
from panelbayes.models.factor.target import SCALES
from panelbayes.sizes import MOST_FITS, at_most, listed
from panelbayes.workflow.batch import fit_all

_LOWEST_IS_BEST = {"elpd_loo": False, "elpd_waic": False, "dic": True, "dic_variance": True}


class FactorChoice(NamedTuple):
    """The result of `pb.choose_factors`.

    Attributes
    ----------
    table : DataFrame
        That of `pb.compare`, the best first, indexed by (world, local), or with regions by
        (world, regional, local).
    fits : dict
        The fits by the same numbers.

    Examples
    --------
    >>> data = pb.datasets.pwt().query("country in ['USA', 'GBR']")
    >>> model = pb.DynamicFactor(data, group="country", series="series", time="year", value="growth")
    >>> fit = pb.choose_factors(model, world=1, local=[0, 1]).best
    """

    table: pd.DataFrame
    fits: dict[tuple[int, ...], FactorFit[DynamicFactor]]

    @property
    def best(self) -> FactorFit[DynamicFactor]:
        """The fit that the criterion ranks first."""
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
    regional: int | Iterable[int] | None = None,
    **fit_options: Any,
) -> FactorChoice:
    """Fit a factor model with every combination of numbers of factors, and rank by the exact likelihood.

    Parameters
    ----------
    model : DynamicFactor
        Its other arguments are kept.
    world, local : int or list of int, default (1, 2, 3)
        The numbers to try; a single number holds that one fixed.
    criterion : {"elpd_loo", "elpd_waic", "dic", "dic_variance"}, default "elpd_loo"
        What to rank by. The conditional DIC is shown beside them.
    regional : int or list of int, optional
        The same for a model with `region`; by default 0 and 1.
    **fit_options
        Those of `fit`.

    Returns
    -------
    FactorChoice
        With the `table`, the `fits` and the `best`.

    Examples
    --------
    >>> data = pb.datasets.pwt().query("country in ['USA', 'GBR']")
    >>> model = pb.DynamicFactor(data, group="country", series="series", time="year", value="growth")
    >>> sorted(pb.choose_factors(model, world=1, local=[0, 1]).fits)
    [(1, 0), (1, 1)]
    """
    if not isinstance(model, DynamicFactor):
        raise InputError(f"choose_factors takes a DynamicFactor model, not a {type(model).__name__}.")
    choice("criterion", criterion, _LOWEST_IS_BEST)
    asked = {"world": world, "regional": (0, 1) if regional is None else regional, "local": local}
    if model.definition.layout.regions is None:
        if regional is not None:
            raise InputError(
                "regional= needs a model with region=, the column that gives each group's region."
            )
        del asked["regional"]
    numbers = [_numbers(level, given) for level, given in asked.items()]
    at_most("The number of fits in the grid", math.prod(map(len, numbers)), MOST_FITS)
    grid = product(*numbers)
    fits = fit_all(
        {sizes: _resized(model, dict(zip(asked, sizes, strict=True))) for sizes in grid}, **fit_options
    )
    table = compare(fits, conditional=True)
    table.index = pd.MultiIndex.from_tuples(list(table.index), names=list(asked))
    table = table.sort_values(criterion, ascending=_LOWEST_IS_BEST[criterion], kind="stable")
    return FactorChoice(table, fits)


def _numbers(name: str, given: Any) -> list[int]:
    found = sorted(
        {whole(name, n, 0) for n in (listed(name, given) if isinstance(given, Iterable) else [given])}
    )
    if not found:
        raise InputError(f"{name} lists no numbers of factors.")
    return found


def _resized(model: DynamicFactor, sizes: dict[str, int]) -> DynamicFactor:
    """The variant with these numbers of factors, less the priors of variables that it lacks.

    It has the scales of loadings that regional factors would bring, so that fits differ in factors alone.
    """
    absent = [f"{level}_loading" for level, size in sizes.items() if not size]
    absent += [] if any(sizes.values()) else ["factor_constant", "factor_pacf", "initial_mean", SCALES]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the model gave the same one
        usual = (
            model.variant(regional=1)
            if "regional" in sizes and not model.definition.layout.regional
            else model
        )
        kept = {SCALES: usual.priors[SCALES]} if SCALES in usual.priors else {}
        return model.variant(**sizes, priors=kept | dict.fromkeys(absent))

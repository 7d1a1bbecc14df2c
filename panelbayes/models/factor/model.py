"""DynamicFactor, as users declare it."""

from typing import Any

from panelbayes.core.model import Model, arguments
from panelbayes.models.factor.definition import FactorDefinition
from panelbayes.models.factor.results import FactorFit


class DynamicFactor(Model[FactorDefinition, FactorFit["DynamicFactor"]]):
    """World, regional and local factors in groups of series (after Chatzivgeri et al., 2018).

    Parameters
    ----------
    data : table
        One row a group, series and period, in pandas or polars. Blanks and absent rows are gaps.
    group, series, time, value : str
        Its columns, such as country, decile, year and growth.
    world, local : int, default 1
        The numbers of factors that all series share, and that each group has to itself.
    lags, error_lags : int, default 1
        The orders of the factors' and the errors' autoregressions.
    priors : mapping or "paper", optional
        A `Prior`, or numbers that fix the variable, by name; or the paper's priors.
    standardize : bool, default True
        Give each series mean zero and variance one first. Results come back in the data's units.
    tempering : bool or int, optional
        On, off, or a number of rungs. By default it is on with the paper's priors, or if warm-up needs it.
    step : int or str, optional
        The length of a period: a number, such as 2 for a survey held every second year, or "year",
        "quarter", "month", "week" or "day".
    region : str, optional
        The column that gives each group's region.
    regional : int, default 1
        The number of factors that the groups of each region share. It counts only with `region`.

    Attributes
    ----------
    data : DataFrame
        The table as it was given.
    priors : dict
        Every prior in force, by variable.
    notes : list of str
        What was dropped, filled or doubted in the data.

    Examples
    --------
    >>> data = pb.datasets.pwt().query("country in ['USA', 'GBR']")
    >>> model = pb.DynamicFactor(data, group="country", series="series", time="year", value="growth")
    """

    fit_class = FactorFit

    def __init__(
        self,
        data: Any,
        *,
        group: str,
        series: str,
        time: str,
        value: str,
        world: int = 1,
        local: int = 1,
        lags: int = 1,
        error_lags: int = 1,
        priors: Any = None,
        standardize: bool = True,
        tempering: bool | int | None = None,
        step: int | str | None = None,
        region: str | None = None,
        regional: int = 1,
    ) -> None:
        super().__init__(FactorDefinition(data, arguments(locals())))

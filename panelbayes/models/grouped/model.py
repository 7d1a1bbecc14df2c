"""GroupedIncome, as users declare it."""

from collections.abc import Mapping, Sequence
from typing import Any

from panelbayes.core.model import Model, arguments
from panelbayes.models.grouped.definition import GroupedDefinition
from panelbayes.models.grouped.results import GroupedIncomeFit


class GroupedIncome(Model[GroupedDefinition, GroupedIncomeFit["GroupedIncome"]]):
    """An income distribution whose log parameters follow autoregressions, seen through grouped data.

    Parameters
    ----------
    data : table
        One row a unit, period and group, in pandas or polars.
    time : str
        The column of the periods.
    upper : str, optional
        The column of upper limits, blank or inf for the top group; or of labels like "$10,000 to $14,999".
        A table without limits needs `income_share` or `mean`.
    unit : str, optional
        A column, such as the country, whose groups have distributions of their own.
    count, share : str, optional
        The column of each group's number of people in the sample, or of its share of them. With neither,
        quantile groups and groups without limits are of equal size.
    sample_size : str or float, optional
        The number of people surveyed in a period, or its column. Without it or `count`, the surveys'
        `precision` is estimated.
    mean : str, optional
        The column of the groups' mean incomes.
    design : {"brackets", "quantiles"}, default "brackets"
        With limits: whether they were chosen and the counts observed, or the reverse.
    family : {"gb2", "singh-maddala", "dagum", "beta2", "fisk", "lognormal"}, default "gb2"
        The distribution.
    regressors : str or mapping, default "1"
        Terms for every state, or by parameter, such as {"b": "log(gdp)"}.
    priors : mapping or "paper", optional
        A `Prior`, or numbers that fix the variable, by name; or the paper's priors.
    pooled : bool, default True
        Whether units share phi, beta and sigma.
    constant : str or list of str, optional
        The parameters, such as ["p", "q"], that keep one value over time in each unit.
    hierarchical : bool, default False
        Estimate the prior sd of each state's phi and beta.
    reference : float, optional
        The income by which b is divided; by default a typical median.
    path_sampler : {"joint", "peis", "bootstrap"}, default "joint"
        Joint moves of path and parameters, or one of two kinds of particle Gibbs.
    particles : int, default 30
        In particle Gibbs.
    step : int or str, optional
        The length of a period: a number, such as 2 for a survey held every second year, or "year",
        "quarter", "month", "week" or "day".
    group : str, optional
        Without limits, the column that numbers or names the groups, the poorest first.
    income_share : str, optional
        The column of each group's share of income, or of the cumulative shares of a Lorenz curve.
    overall_mean : str, optional
        The column of each survey's mean income. It measures the top tail, or gives shares their scale.
    misfit : bool, optional
        Whether the true distribution may depart from the family, group by group. By default it may, unless
        `priors` is "paper".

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
    >>> data = pb.datasets.earnings_brackets().query("gender == 'male'")
    >>> model = pb.GroupedIncome(data, time="year", upper="upper", count="count", family="dagum", step=2)
    """

    fit_class = GroupedIncomeFit

    def __init__(
        self,
        data: Any,
        *,
        time: str,
        upper: str | None = None,
        unit: str | None = None,
        count: str | None = None,
        share: str | None = None,
        sample_size: str | float | None = None,
        mean: str | None = None,
        design: str = "brackets",
        family: str = "gb2",
        regressors: str | Mapping[str, str] = "1",
        priors: Any = None,
        pooled: bool = True,
        constant: str | Sequence[str] | None = None,
        hierarchical: bool = False,
        reference: float | None = None,
        path_sampler: str = "joint",
        particles: int = 30,
        step: int | str | None = None,
        group: str | None = None,
        income_share: str | None = None,
        overall_mean: str | None = None,
        misfit: bool | None = None,
    ) -> None:
        super().__init__(GroupedDefinition(data, arguments(locals())))

    @property
    def reference(self) -> float:
        """The income by which b is divided: the state is log(b / reference)."""
        return self.definition.layout.reference

"""What the classical estimators return."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes.display.intervals import central
from panelbayes.errors import texts
from panelbayes.models.sur import clusters, hypotheses
from panelbayes.models.sur.hypotheses import Hypothesis


@dataclass(frozen=True, repr=False)
class Estimate:
    """A classical estimate. What the estimator does not identify is NaN.

    Attributes
    ----------
    method : str
        The estimator's name.
    params : Series
        (coefficients,), labelled "equation:term".
    cov_params : DataFrame
        (coefficients, coefficients)
    cov_effect, cov_error, cov_total : DataFrame
        (equations, equations). The last is the sum, which is all that units seen once identify.
    loglik : float
        NaN for the within and between estimators.
    converged : bool
        True for an estimator that does not iterate.
    iterations, units, rows : int
        The work done, and the size of the sample.
    notes : list of str
        What was left out or could not be identified.
    cov_type : {"plain", "clustered"}
        Of `cov_params`.
    cov_plain : DataFrame or None
        The plain `cov_params`, where that is clustered.
    clusters : int or None
        With clustered errors, the units that inform any coefficient.
    effective_clusters : Series or None
        With clustered errors, the number of equally informative units that each coefficient's amounts to.

    Examples
    --------
    >>> estimate = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm").mle()
    """

    method: str
    params: pd.Series
    cov_params: pd.DataFrame
    cov_effect: pd.DataFrame
    cov_error: pd.DataFrame
    cov_total: pd.DataFrame
    loglik: float
    converged: bool
    iterations: int
    units: int
    rows: int
    notes: list[str]
    cov_type: str = "plain"
    cov_plain: pd.DataFrame | None = None
    clusters: int | None = None
    effective_clusters: pd.Series | None = None

    @property
    def std_errors(self) -> pd.Series:
        """The standard error of each coefficient."""
        return pd.Series(np.sqrt(np.diag(self.cov_params)), self.params.index, name="std_error")

    def summary(self, probability: float = 0.95) -> pd.DataFrame:
        """Coefficients with standard errors, and tests and intervals from the normal law.

        Parameters
        ----------
        probability : float, default 0.95
            The mass of the central interval.

        Returns
        -------
        DataFrame
            One row a coefficient.

        Examples
        --------
        >>> list(estimate.summary())
        ['estimate', 'std_error', 'z', 'p_value', 'lower', 'upper']
        """
        error = self.std_errors
        z, reach = self.params / error.where(error > 0), stats.norm.ppf(central(probability)[1]) * error
        table = {"estimate": self.params, "std_error": error, "z": z, "p_value": 2 * stats.norm.sf(z.abs())}
        return pd.DataFrame(table | {"lower": self.params - reach, "upper": self.params + reach})

    def wald(self, restrictions: str | Sequence[str]) -> Hypothesis:
        """Wald's test of linear equations in the coefficients, with this estimate's `cov_type`.

        Parameters
        ----------
        restrictions : str or list of str
            Written as the model's `restrictions` are, and tested jointly.

        Returns
        -------
        Hypothesis
            Equations that repeat others, or that the model imposes, add no degrees of freedom.

        Examples
        --------
        >>> estimate.wald("log(emp):log(wage) = -1").df
        1
        """
        plain = self.cov_params if self.cov_plain is None else self.cov_plain
        statistic, df, used = hypotheses.wald(self.params, self.cov_params.values, plain.values, restrictions)
        method, notes = f"Wald test ({self.method}, {self.cov_type} errors)", []
        if self.clusters is not None and self.effective_clusters is not None:
            clusters.require_units(df, self.clusters)
            notes = clusters.notes(self.clusters, self.effective_clusters[used])
        return hypotheses.chi_squared(
            method, "; ".join(texts("restrictions", restrictions)), statistic, df, notes
        )

    def __repr__(self) -> str:
        head = f"{self.method}: {self.units:,} units, {self.rows:,} rows"
        head += ", errors clustered by unit" if self.cov_type == "clustered" else ""
        head += "" if np.isnan(self.loglik) else f", log-likelihood {self.loglik:.3f}"
        head += "" if self.converged else f", NOT CONVERGED in {self.iterations} iterations"
        names = ["cov_total"] if self.cov_error.isna().all(axis=None) else ["cov_effect", "cov_error"]
        tables = [self.summary(), *(getattr(self, name).rename_axis(name) for name in names)]
        return "\n".join([head, *(t.to_string(float_format="{:.5g}".format) for t in tables), *self.notes])


@dataclass(frozen=True, repr=False)
class GroupEstimates:
    """The result of `gls_by_group`.

    Attributes
    ----------
    groups : dict of int to Estimate
        By the units' number of rows.
    average : Estimate
        Their matrix-weighted average.
    skipped : dict of int to str
        Why a group has no estimate.

    Examples
    --------
    >>> found = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm").gls_by_group()
    """

    groups: dict[int, Estimate]
    average: Estimate
    skipped: dict[int, str]

    def summary(self) -> pd.DataFrame:
        """The coefficients side by side.

        Returns
        -------
        DataFrame
            One row a coefficient; a column for each group and one for the average.

        Examples
        --------
        >>> list(found.summary())
        [7, 8, 9, 'average']
        """
        columns: dict[int | str, pd.Series] = {p: estimate.params for p, estimate in self.groups.items()}
        return pd.DataFrame({**columns, "average": self.average.params})

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(float_format="{:.5g}".format), *self.average.notes])

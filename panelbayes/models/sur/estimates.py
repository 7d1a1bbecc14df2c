"""What the classical estimators return."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes.models.intervals import central


@dataclass(frozen=True, repr=False)
class Estimate:
    """A classical estimate. What the estimator does not identify is NaN, and `notes` says why.

    `cov_total` is cov_effect + cov_error, which is all that units seen once identify.
    `converged` is True for an estimator that does not iterate.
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

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov_params)), self.params.index, name="std_error")

    def summary(self, probability: float = 0.95) -> pd.DataFrame:
        """Coefficients with standard errors, and tests and intervals from the normal law."""
        error = self.std_errors
        z, reach = self.params / error.where(error > 0), stats.norm.ppf(central(probability)[1]) * error
        table = {"estimate": self.params, "std_error": error, "z": z, "p_value": 2 * stats.norm.sf(z.abs())}
        return pd.DataFrame(table | {"lower": self.params - reach, "upper": self.params + reach})

    def __repr__(self) -> str:
        head = f"{self.method}: {self.units:,} units, {self.rows:,} rows"
        head += "" if np.isnan(self.loglik) else f", log-likelihood {self.loglik:.3f}"
        head += "" if self.converged else f", NOT CONVERGED in {self.iterations} iterations"
        names = ["cov_total"] if self.cov_error.isna().all(axis=None) else ["cov_effect", "cov_error"]
        tables = [self.summary(), *(getattr(self, name).rename_axis(name) for name in names)]
        return "\n".join([head, *(t.to_string(float_format="{:.5g}".format) for t in tables), *self.notes])


@dataclass(frozen=True, repr=False)
class GroupEstimates:
    """GLS by number of rows p, the matrix-weighted average, and why any group has no estimate."""

    groups: dict[int, Estimate]
    average: Estimate
    skipped: dict[int, str]

    def summary(self) -> pd.DataFrame:
        """The coefficients, with a column for each group and one for the average."""
        columns: dict[int | str, pd.Series] = {p: estimate.params for p, estimate in self.groups.items()}
        return pd.DataFrame({**columns, "average": self.average.params})

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(float_format="{:.5g}".format), *self.average.notes])

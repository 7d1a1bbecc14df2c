"""Simulation-based calibration (Talts and others, 2018): does the sampler recover draws from the prior?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from panelbayes.diagnostics.convergence import scalars
from panelbayes.display.plotting import COLOURS, panels

_LEVEL = 0.01  # the chance that a right sampler fails


@dataclass(frozen=True)
class Calibration:
    """The result of `pb.calibrate`.

    Attributes
    ----------
    ranks : DataFrame
        (replications, quantities): the share of posterior draws below each true value. With a right sampler
        every column is uniform.

    Examples
    --------
    >>> model = pb.StochasticVolatility("pound", pb.datasets.exchange_rates()[:30], stationary=True)
    >>> result = pb.calibrate(model, 10)
    """

    ranks: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The coverage of central intervals, and a test of uniformity.

        Returns
        -------
        DataFrame
            One row a quantity. `p_value` is three times the least of three: Kolmogorov-Smirnov, the ranks'
            mean, their spread.

        Examples
        --------
        >>> list(result.summary())
        ['mean_rank', 'coverage_50', 'coverage_90', 'p_value']
        """
        ranks, count = self.ranks.to_numpy(), len(self.ranks)
        distance = np.abs(ranks - 0.5)
        tests = [
            stats.kstest(ranks, "uniform", axis=0).pvalue,
            2 * stats.norm.sf(np.abs(ranks.mean(axis=0) - 0.5) * np.sqrt(12 * count)),
            2 * stats.norm.sf(np.abs(distance.mean(axis=0) - 0.25) * np.sqrt(48 * count)),
        ]
        columns = {"mean_rank": ranks.mean(axis=0), "coverage_50": (distance < 0.25).mean(axis=0)}
        columns["coverage_90"] = (distance < 0.45).mean(axis=0)
        columns["p_value"] = np.minimum(3 * np.min(tests, axis=0), 1)
        return pd.DataFrame(columns, index=self.ranks.columns)

    @property
    def p_value(self) -> float:
        """The smallest p-value, times the number of quantities."""
        return min(1.0, float(self.summary()["p_value"].min()) * self.ranks.shape[1])

    @property
    def passed(self) -> bool:
        """Whether `p_value` is at least 0.01."""
        return self.p_value >= _LEVEL

    def plot(self, limit: int = 24) -> Figure:
        """The ranks' distribution function less the uniform's.

        Parameters
        ----------
        limit : int, default 24
            How many of the least uniform quantities to show.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = result.plot()
        """
        names = self.summary()["p_value"].nsmallest(limit).index
        figure, axes = panels(list(names), columns=4, size=(2.6, 1.8), sharey=True)
        grid, count = np.linspace(0, 1, 101), len(self.ranks)
        for name, ax in zip(names, axes, strict=True):
            reach = 2.58 * np.sqrt(grid * (1 - grid) / count)
            ax.fill_between(grid, -reach, reach, color="0.88", linewidth=0)
            below = (self.ranks[name].to_numpy()[:, None] <= grid).mean(axis=0)
            ax.plot(grid, below - grid, color=COLOURS[0])
        figure.supxlabel("Rank of the true value; grey holds a uniform's curve at 99% of points", fontsize=9)
        return figure

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        head = f"Calibration {verdict}: {len(self.ranks)} replications, adjusted p-value {self.p_value:.3g}"
        return f"{head}\n{self.summary().to_string(max_rows=40, float_format='{:.3g}'.format)}"


def rank(posterior: xr.Dataset, values: dict[str, np.ndarray], rng: np.random.Generator) -> pd.Series:
    """The share of draws below each true value; NaN for a constant."""
    draws = scalars(posterior)
    flat = draws.values.reshape(-1, draws.sizes["scalar"])
    truth = np.concatenate([np.ravel(values[str(name)]) for name in posterior.data_vars])
    ranks = ((flat < truth).sum(axis=0) + rng.random(len(truth))) / (len(flat) + 1)
    constant = np.isclose(flat, truth, rtol=1e-12, atol=0).all(axis=0)
    return pd.Series(np.where(constant, np.nan, ranks), draws["scalar"].values)

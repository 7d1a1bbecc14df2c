"""Posterior predictive checks: features of the data against the same features of simulated data."""

import textwrap
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelbayes.diagnostics.protocols import Sampled
from panelbayes.display.plotting import COLOURS, panels
from panelbayes.inference.graph import each


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck:
    """Features of the data and of simulations, from `fit.predictive_check()`.

    Attributes
    ----------
    observed : Series
        (features,)
    replicated : DataFrame
        (simulated data sets, features)

    Examples
    --------
    >>> fit = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm").fit()
    >>> check = fit.predictive_check()
    >>> list(check.table)
    ['observed', 'median', 'lower', 'upper', 'p_value', 'reproduced']
    """

    observed: pd.Series
    replicated: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """The simulations' median, 95% interval and share above the data, and whether the data lie inside."""
        simulated = self.replicated
        lower, median, upper = (simulated.quantile(q) for q in (0.025, 0.5, 0.975))
        ties = simulated.eq(self.observed).sum()
        above = (simulated.gt(self.observed).sum() + ties / 2) / simulated.count()
        columns = {"observed": self.observed, "median": median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"p_value": above, "reproduced": self.observed.between(lower, upper)})

    def plot(self) -> Figure:
        """A histogram of each simulated feature, with a line at the data's value.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = check.plot()
        """
        titles = [textwrap.fill(str(name), 34) for name in self.observed.index]
        figure, axes = panels(titles, size=(3.0, 1.7))
        for ax, (name, value) in zip(axes, self.observed.items(), strict=True):
            values = self.replicated[name].dropna()
            shown = values.clip(*values.quantile([0.005, 0.995]))  # one wild simulation would hide the rest
            bins = 20 if np.ptp(shown) > 1e-9 * shown.abs().max() else 1
            ax.hist(shown, bins, color=COLOURS[0], alpha=0.6, label="Simulated")
            ax.axvline(value, color=COLOURS[1], linewidth=1.6, label="Observed")
            ax.set_yticks([])
            ax.locator_params(axis="x", nbins=4)
            ax.spines["left"].set_visible(False)
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
        return figure

    def __repr__(self) -> str:
        return f"{self._verdict}\n{self.table.to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3g}".format)
        return f"<div class='tex2jax_ignore mathjax_ignore'><b>{self._verdict}</b>{table}</div>"

    @property
    def _verdict(self) -> str:
        inside = self.table["reproduced"]
        return f"The model reproduces {inside.sum()} of {len(inside)} features of the data."


def predictive_check(run: Sampled, draws: int, random_seed: int | None) -> PredictiveCheck:
    model, rng = run.definition, run.generator(random_seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # features that these data do not have are left out
        observed = pd.Series(model.statistics(model.outcome()), dtype=float)
        rows = [model.statistics(model.replicate(values, rng)) for values in each(run.draws(draws))]
    replicated = pd.DataFrame(rows, columns=observed.index, dtype=float).replace([np.inf, -np.inf], np.nan)
    defined = np.isfinite(observed) & replicated.notna().any()
    return PredictiveCheck(observed[defined], replicated.loc[:, defined])

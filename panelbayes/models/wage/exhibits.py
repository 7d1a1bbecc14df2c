"""The checks in a wage fit's report, all from the same simulated panels."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelbayes.errors import counted
from panelbayes.models.wage import plots
from panelbayes.models.wage.simulation import checks, moments

_BUDGET = 2e6  # rows x simulations
_PROBABILITY = 0.9
_QUINTILES = 5


class Checked(NamedTuple):
    """Observed against simulated. `lag` is the usual distance between a unit's successive outcomes."""

    lag: int
    distribution: pd.DataFrame
    mobility: pd.DataFrame
    autocovariances: pd.DataFrame
    changes: pd.DataFrame

    def tables(self) -> dict[str, pd.DataFrame]:
        staying = [(q, q) for q in range(1, _QUINTILES + 1)]
        stayers = self.mobility.loc[staying].droplevel("to").rename_axis("quintile")
        found = {
            "Observed and simulated outcomes, with 90% intervals": self.distribution,
            f"Share still in the same quintile after {counted(self.lag, 'period')}": stayers,
            "Autocovariances of outcomes less period means, with 90% intervals": self.autocovariances,
            "Changes by quintile of the previous outcome, with 90% intervals": self.changes,
        }
        return {caption: table.copy() for caption, table in found.items()}

    def figures(self) -> dict[str, Figure]:
        return {
            "Autocovariances, observed and simulated": plots.autocovariances(self.autocovariances),
            "Changes by quintile of the previous outcome": plots.changes(self.changes),
        }


def affordable_draws(rows: int) -> int:
    return int(np.clip(_BUDGET / rows, 20, 100))


def checked(sample: checks.Sample) -> Checked:
    """From a sample in order of unit and time."""
    lag = int(np.bincount(np.diff(sample.time)[np.diff(sample.unit) == 0]).argmax())
    lags = moments.nearest_lags(sample, [lag, max(lag, *moments.USUAL_LAGS)])
    wanted = [
        checks.distribution_check(sample, False),
        checks.mobility_check(sample, lag, _QUINTILES),
        moments.autocovariances(sample, None),
        moments.changes(sample, lags, _QUINTILES),
    ]
    return Checked(lag, *checks.compare(sample, wanted, _PROBABILITY))

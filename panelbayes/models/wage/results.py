"""What a fitted wage panel can tell."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelbayes.models.fit import Finding, Fit, central, each
from panelbayes.models.wage import latents
from panelbayes.models.wage.records import LAWS, Parameters
from panelbayes.models.wage.simulation import presets  # noqa: F401

if TYPE_CHECKING:
    from panelbayes.models.wage.model import WagePanel

_HELD_VALUES = 2e7  # draws x rows in memory at once
_REDRAW_BUDGET = 1e8  # rows x draws x sweeps of the labels


class WageFit(Fit):
    """A fitted `WagePanel`."""

    model: "WagePanel"

    def impute(self, draws: int = 400, probability: float = 0.9, random_seed: int | None = 0) -> pd.DataFrame:
        """The potential outcome in every gap: its mean, sd, median and central interval, on the outcome's scale.

        Gaps are redrawn for `draws` evenly spaced posterior draws, so the intervals include the
        uncertainty of the parameters and of the unit's effect.
        """
        lower, upper = central(probability)
        layout, values = self.model._layout, self._parameters(draws)
        rng = np.random.default_rng(random_seed)
        sweeps = int(np.clip(_REDRAW_BUDGET / (len(values) * len(layout.panel.y)), 5, 40))
        kept = self._draws(draws).get("y_unobserved")

        def describe(gaps: np.ndarray) -> np.ndarray:
            return np.vstack([gaps.mean(axis=0), gaps.std(axis=0), np.quantile(gaps, [lower, 0.5, upper], axis=0)])

        if kept is not None:
            columns = describe(kept)
        else:
            parts = (part for _, part in layout.panel.parts(int(_HELD_VALUES / len(values))))
            redrawn = (np.array([x[1] for x in latents.redraw(rng, part, values, sweeps)]) for part in parts)
            columns = np.hstack([describe(gaps) for gaps in redrawn])
        cells = layout.later_cells[np.isnan(layout.panel.y)]
        keys = [layout.units[layout.unit[layout.cell_spell[cells]]], layout.equations.grid.labels(layout.cell_time[cells])]
        table = pd.DataFrame(columns.T, pd.MultiIndex.from_arrays(keys), ["mean", "sd", "lower", "median", "upper"])
        return table.reset_index(allow_duplicates=True)

    def _parameters(self, draws: int | None) -> list[Parameters]:
        return [Parameters.of(state) for state in each(self._draws(draws))]

    def _findings(self) -> list[Finding]:
        draws, panel, found = self._draws(), self.model._layout.panel, []
        counts = {"first": np.bincount(panel.group)[:, None], "effect": panel.spells, "shock": len(panel.y)}
        for name in (name for name in LAWS if f"{name}_weights" in draws):
            weights = np.median(draws[f"{name}_weights"], axis=0)
            if np.any((weights * counts[name] < 5) | (weights < 0.005)):
                message = f"A component of the {name} mixture is nearly empty (weight {weights.min():.2g})."
                found.append(Finding("caution", "Empty component", message, "Compare with one component fewer."))
        above = np.mean(draws["gamma"] > draws["rho"])
        if 0.02 < above < 0.98:
            message = f"gamma exceeds rho in {above:.0%} of draws; the data may fit as well with the two swapped."
            advice = "Report their sum and product, or add a regressor that varies over time."
            found.append(Finding("caution", "gamma and rho", message, advice))
        return found

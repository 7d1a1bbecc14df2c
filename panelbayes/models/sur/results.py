"""What a fitted regression system can tell."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelbayes.data import formulas, tables
from panelbayes.errors import DataWarning, InputError, choice, warn
from panelbayes.models.fit import Finding, Fit, each
from panelbayes.models.intervals import COLUMNS, describe, interval_table
from panelbayes.models.sur.classical import TWO_MAXIMA

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from panelbayes.models.sur.model import SUR

_HELD_VALUES = 4e6  # draws x rows x equations in memory at once
_NEGLIGIBLE_SHARE = 0.002
_LITTLE_COVERAGE = 0.05


class SURFit(Fit):
    """A fitted `SUR`. Effects and missing outcomes are redrawn for `draws` evenly spaced posterior draws."""

    model: "SUR"

    def unit_effects(
        self, draws: int = 1000, probability: float = 0.9, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """Each unit's effect in each equation: its mean, sd, median and central interval."""
        model, rng = self.model, np.random.default_rng(random_seed)
        if model._structure["effect"] == "none":
            raise InputError("This model has no unit effects (effects='none').")
        points, layout = model._at(self._draws(draws)), model._layout
        parts = (np.array([rows.condition(p, rng)[1] for p in points]) for rows in model._chunks(len(points)))
        values = np.vstack([describe(part * model._system.scale, probability) for part in parts])
        index = pd.MultiIndex.from_product(
            [layout.units, layout.names], names=[layout.units.name, "equation"]
        )
        return pd.DataFrame(values, index, COLUMNS).reset_index(allow_duplicates=True)

    def impute(
        self, draws: int = 1000, probability: float = 0.9, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """The outcomes missing from rows that have others, on the index of the data."""
        model, rng = self.model, np.random.default_rng(random_seed)
        points, layout, system = model._at(self._draws(draws)), model._layout, model._system
        row, g = np.nonzero(~system.seen)
        pieces = model._chunks(len(points) * int(np.bincount(layout.unit).max()), np.unique(layout.unit[row]))
        parts = [describe(np.array([rows.impute(p, rng) for p in points]), probability) for rows in pieces]
        values = np.vstack([np.empty((0, len(COLUMNS))), *parts]) * system.scale[g, None]
        values += system.fitted[row, g, None] * (np.array(COLUMNS) != "sd")
        known = layout.known[row, g]
        return self._labelled(model.data, layout.source[row[known]], g[known], values[known])

    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "outcome",
        draws: int = 1000,
        probability: float = 0.9,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """Predictions for every row of `data` (by default the fitted table) and every equation.

        A fitted unit gets its own effect. Other units, and rows without a unit column, get a new one.
        kind: "outcome" is X beta + effect + error, "unit" is X beta + effect, "population" is X beta.
        """
        choice("kind", kind, ["outcome", "unit", "population"])
        model, rng = self.model, np.random.default_rng(random_seed)
        layout, system, sample = model._layout, model._system, self._draws(draws)
        frame = model.data if data is None else tables.as_frame(data)
        unit, x = self._fitted_units(frame), self._regressors(frame)
        beta, points = model._beta(sample), model._at(sample)
        errors, effects = np.array([p.error.T for p in points]), np.array([p.effect.T for p in points])
        values = np.empty((len(frame), system.size, len(COLUMNS)))
        order, step = np.argsort(unit, kind="stable"), max(1, int(_HELD_VALUES / len(points) / system.size))
        for rows in (order[begin : begin + step] for begin in range(0, len(frame), step)):
            found = np.zeros((len(points), len(rows), system.size))
            if kind != "population":
                old = unit[rows] >= 0
                found[:, ~old] = rng.standard_normal(found[:, ~old].shape) @ effects
                units, position = np.unique(unit[rows[old]], return_inverse=True)
                own = [
                    [part.condition(p, rng)[1] for p in points] for part in model._chunks(len(points), units)
                ]
                found[:, old] = np.concatenate(own, axis=1)[:, position] if own else 0.0
            if kind == "outcome":
                found += rng.standard_normal(found.shape) @ errors
            mean = np.stack([beta[:, system.equation == g] @ m[rows].T for g, m in enumerate(x)], axis=2)
            values[rows] = describe(mean + found * system.scale, probability).reshape(
                len(rows), system.size, -1
            )
        row, g = np.indices((len(frame), len(layout.names))).reshape(2, -1)
        return self._labelled(frame, row, g, values.reshape(len(row), -1))

    def simulate(self, random_seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Outcomes from the posterior predictive law, with new effects, laid out as by `model.simulate`."""
        model, rng, draws = self.model, np.random.default_rng(random_seed), self._draws()
        pick = rng.integers(len(draws["error_sd"]))
        outcome = model._replicate({name: values[pick] for name, values in draws.items()}, rng)
        return pd.DataFrame(model._spread(outcome), model.data.index, model._layout.names)

    def _fitted_units(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's position among the fitted units, or -1."""
        fitted = self.model._layout.units
        if fitted.name not in frame.columns:
            return np.full(len(frame), -1)
        codes, labels = tables.labels(frame, fitted.name)
        return fitted.astype(str).get_indexer(labels.astype(str))[codes]

    def _regressors(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Each equation's matrix, with NaN in rows where one of its columns is blank."""
        matrices, blank = [], 0
        for design in self.model._layout.designs:
            known = np.ones(len(frame), bool)
            for name in design.columns:
                known &= tables.column(frame, name).notna().to_numpy()
            matrices.append(np.full((len(frame), len(design.names)), np.nan))
            matrices[-1][known] = design.matrix(frame[known])
            blank += int((~known).sum())
        notes = formulas.new_doubts(self.model._layout.designs, frame, self.model._options["time"])
        if blank:
            notes.append(f"{blank:,} predictions are NaN because a regressor of their equation is blank.")
        if notes:
            warn(" ".join(notes), DataWarning)
        return matrices

    def _labelled(
        self, frame: pd.DataFrame, row: np.ndarray, g: np.ndarray, values: np.ndarray
    ) -> pd.DataFrame:
        keys = [name for name in map(self.model._options.get, ("unit", "time")) if name in frame.columns]
        table = pd.DataFrame(values, columns=COLUMNS)
        table.insert(0, "equation", np.array(self.model._layout.names)[g])
        return pd.concat([frame[keys].iloc[row].reset_index(drop=True), table], axis=1).set_axis(
            frame.index[row]
        )

    def _shares(self) -> np.ndarray:
        """Draws of the effect's share in each equation's unexplained variance."""
        variances = np.array(
            [(self.model._coordinates.factors(s) ** 2).sum(axis=2) for s in each(self._draws(2000))]
        )
        return variances[:, 1] / variances.sum(axis=1)

    def _tables(self) -> dict[str, pd.DataFrame]:
        if self.model._structure["effect"] == "none":
            return {}
        shares = interval_table(self._shares(), 0.9, pd.Index(self.model._layout.names, name="equation"))
        return {"Share of unexplained variance that is due to unit effects, with 90% intervals": shares}

    def _figures(self) -> dict[str, "Figure"]:
        from panelbayes.models.sur import plots

        layout, system = self.model._layout, self.model._system
        beta = self.model._beta(self._draws(2000))
        figures = {
            "Coefficients times their regressors' sd, with 50% and 95% intervals": plots.coefficients(
                layout, beta, system.equation
            )
        }
        if self.model._structure["effect"] != "none":
            table = self.unit_effects(200).iloc[:, -len(COLUMNS) :]
            figures["Unit effects in rank order, with 90% intervals"] = plots.effects(layout.names, table)
        return figures

    def _findings(self) -> list[Finding]:
        model, found = self.model, []
        if model._structure["effect"] != "none":
            lowest = np.quantile(self._shares(), 0.05, axis=0)
            for name in np.array(model._layout.names)[lowest < _NEGLIGIBLE_SHARE]:
                message = (
                    f"The effect variance of {name} may be zero, in which case its correlations mean nothing."
                )
                advice = "Compare with effects='diagonal' and effects='none'."
                found.append(Finding("caution", "Vanishing effect", message, advice))
        if len(model._maxima) > 1:
            message = TWO_MAXIMA.format(model._maxima[0].height - model._maxima[1].height)
            found.append(Finding("caution", "Two modes", message, "Add the units' means of the regressors."))
        if model._system.coverage < _LITTLE_COVERAGE:
            message = (
                "Nearly all rows that bear on some coefficient lack their outcome, which slows the sampler."
            )
            found.append(
                Finding("caution", "Missing outcomes", message, "If ESS is low, raise sweeps in fit().")
            )
        return found

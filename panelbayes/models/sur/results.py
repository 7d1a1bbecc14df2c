"""What a fitted regression system can tell."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelbayes.core.fit import Fit, M
from panelbayes.core.run import Run
from panelbayes.data import formulas, tables
from panelbayes.display.intervals import COLUMNS, LEVEL, describe, interval_table, tidy
from panelbayes.errors import DataWarning, InputError, choice, warn
from panelbayes.models.sur import derived, plots
from panelbayes.models.sur.definition import SURDefinition
from panelbayes.models.sur.layout import Layout

_HELD_VALUES = 4e6  # draws x rows x equations in memory at once


class SURFit(Fit[M]):
    """A fitted `SUR`. Effects and missing outcomes are redrawn given each posterior draw.

    Attributes
    ----------
    model : SUR
        The model, with its data.
    idata : xarray.DataTree
        The draws, for ArviZ.

    Examples
    --------
    >>> data, formulas = pb.datasets.empl_uk(), ["log(emp) ~ log(wage)", "log(capital) ~ log(wage)"]
    >>> fit = pb.SUR(formulas, data, unit="firm", time="year").fit()
    """

    run: Run[SURDefinition]

    def imputations(
        self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """The outcomes missing from rows that have others.

        Parameters
        ----------
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, variable, mean, sd, lower, median and upper. One row a missing outcome, on
            the scale of its formula's left-hand side. `variable` is the equation.

        Examples
        --------
        >>> table = fit.imputations()
        """
        return self._tidied(self.impute(draws, probability, random_seed), None)

    def projections(
        self,
        periods: int | None = None,
        data: Any = None,
        *,
        probability: float = LEVEL,
        draws: int = 1000,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        """The outcomes in new rows. A fitted unit gets its own effect, and any other a new one.

        Parameters
        ----------
        periods : None, optional
            The model has no dynamics, so it takes none.
        data : table, optional
            Units and regressors.
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, horizon, variable, mean, sd, lower, median and upper. One row for each row
            of `data` and equation, which is the `variable`. `horizon` is blank.

        Examples
        --------
        >>> table = fit.projections(data=data.query("year == 1984").assign(year=1985))
        """
        if periods is not None or data is None:
            raise InputError(
                "A regression system has no dynamics. Pass the rows to predict as data, not periods."
            )
        tables.column(tables.as_frame(data), self._layout.units.name)  # else all would pass for new units
        table = self.predict(data, draws=draws, probability=probability, random_seed=random_seed)
        return self._tidied(table, np.nan)

    def unit_effects(
        self, draws: int = 1000, probability: float = 0.9, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """Each unit's effect in each equation.

        Parameters
        ----------
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        probability : float, default 0.9
            The mass of the central interval.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Unit, equation, mean, sd, lower, median and upper, on the outcomes' scales.

        Examples
        --------
        >>> len(fit.unit_effects(probability=0.95))
        280
        """
        model, rng = self.run.definition, self.run.generator(random_seed)
        if model.structure["effect"] == "none":
            raise InputError("This model has no unit effects (effects='none').")
        points, layout = model.at(self.run.draws(draws)), model.layout
        parts = (np.array([rows.condition(p, rng)[1] for p in points]) for rows in model.chunks(len(points)))
        values = np.vstack([describe(part * model.system.scale, probability) for part in parts])
        index = pd.MultiIndex.from_product([layout.units, pd.Index(layout.names, name="equation")])
        return pd.DataFrame(values, index, COLUMNS).reset_index(allow_duplicates=True)

    def impute(
        self, draws: int = 1000, probability: float = 0.9, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """`imputations`, on the data's own index and under its column names.

        Parameters
        ----------
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        probability : float, default 0.9
            The mass of the central interval.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Unit, time, equation, mean, sd, lower, median and upper.

        Examples
        --------
        >>> table = fit.impute(probability=0.95)
        """
        model, rng = self.run.definition, self.run.generator(random_seed)
        points, layout, system = model.at(self.run.draws(draws)), model.layout, model.system
        row, g = np.nonzero(~system.seen)
        pieces = model.chunks(len(points) * int(np.bincount(layout.unit).max()), np.unique(layout.unit[row]))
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
        """Predictions of outcomes or of their means. Units that were not fitted get a new effect.

        Parameters
        ----------
        data : table, optional
            By default the fitted one. Without the unit's column, every row is a new unit. Lags and leads
            read these rows, and the fitted ones in other periods.
        kind : {"outcome", "unit", "population"}, default "outcome"
            X beta + effect + error, X beta + effect, or X beta.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        probability : float, default 0.9
            The mass of the central interval.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            For each row and equation, on the index of `data`: mean, sd, lower, median and upper.

        Examples
        --------
        >>> len(fit.predict(data.head(3), kind="unit"))
        6
        """
        choice("kind", kind, ["outcome", "unit", "population"])
        model, rng = self.run.definition, self.run.generator(random_seed)
        layout, system, sample = model.layout, model.system, self.run.draws(draws)
        frame = model.data if data is None else tables.as_frame(data)
        unit, x = self._fitted_units(frame), self._regressors(frame)
        beta, points = model.beta(sample), model.at(sample)
        errors, effects = np.array([p.error.T for p in points]), np.array([p.effect.T for p in points])
        values = np.empty((len(frame), system.size, len(COLUMNS)))
        order, step = np.argsort(unit, kind="stable"), max(1, int(_HELD_VALUES / len(points) / system.size))
        for rows in (order[begin : begin + step] for begin in range(0, len(frame), step)):
            found = np.zeros((len(points), len(rows), system.size))
            if kind != "population":
                old = unit[rows] >= 0
                found[:, ~old] = rng.standard_normal(found[:, ~old].shape) @ effects
                units, position = np.unique(unit[rows[old]], return_inverse=True)
                parts = model.chunks(len(points), units)
                own = [[part.condition(p, rng)[1] for p in points] for part in parts]
                found[:, old] = np.concatenate(own, axis=1)[:, position] if own else 0.0
            if kind == "outcome":
                found += rng.standard_normal(found.shape) @ errors
            mean = np.stack([beta[:, system.equation == g] @ m[rows].T for g, m in enumerate(x)], axis=2)
            described = describe(mean + found * system.scale, probability)
            values[rows] = described.reshape(len(rows), system.size, -1)
        row, g = np.indices((len(frame), len(layout.names))).reshape(2, -1)
        return self._labelled(frame, row, g, values.reshape(len(row), -1))

    def simulate(self, random_seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Outcomes from the posterior predictive law, with new effects.

        Parameters
        ----------
        random_seed : int, optional
            Of the random numbers.

        Returns
        -------
        DataFrame
            A column for each equation, on the index of the data.

        Examples
        --------
        >>> fit.simulate(1).shape
        (1031, 2)
        """
        model, rng, draws = self.run.definition, self.run.generator(random_seed), self.run.draws()
        pick = rng.integers(len(draws["error_sd"]))
        outcome = model.replicate({name: values[pick] for name, values in draws.items()}, rng)
        return pd.DataFrame(model.spread(outcome), model.data.index, model.layout.names)

    @property
    def _layout(self) -> Layout:
        return self.run.definition.layout

    def _tidied(self, table: pd.DataFrame, horizon: float | None) -> pd.DataFrame:
        unit, *time, equation = (x for _, x in table.iloc[:, : -len(COLUMNS)].items())
        return tidy(table, unit, time[0] if time else np.nan, equation, horizon)

    def _fitted_units(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's position among the fitted units, or -1."""
        fitted = self._layout.units
        if fitted.name not in frame.columns:
            return np.full(len(frame), -1)
        codes, labels = tables.labels(frame, fitted.name)
        tables.require_same_spelling(fitted, labels)
        return fitted.astype(str).get_indexer(labels.astype(str))[codes]

    def _regressors(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Each equation's matrix, with NaN in rows where one of its columns is blank."""
        model, layout = self.run.definition, self._layout
        ranges = next((recipe.ranges for recipe in layout.recipes if recipe), None)
        notes = formulas.new_doubts(layout.designs, frame, model.options["time"], ranges)
        matrices, blank, applied = [], 0, None
        for design, recipe in zip(layout.designs, layout.recipes, strict=True):
            if recipe is not None and recipe is not applied:  # without a unit_mean, equations share one
                frame, unknown = derived.extend(recipe, model.used_data, frame)
                applied = recipe
                notes += [note for note in unknown if note not in notes]
            known = np.ones(len(frame), bool)
            for name in design.inputs:
                known &= tables.column(frame, name).notna().to_numpy()
            matrices.append(np.full((len(frame), len(design.names)), np.nan))
            matrices[-1][known] = design.matrix(frame[known])
            blank += int((~known).sum())
        if blank:
            notes.append(f"{blank:,} predictions are NaN because a regressor of their equation is blank.")
        if notes:
            warn(" ".join(notes), DataWarning)
        return matrices

    def _labelled(
        self, frame: pd.DataFrame, row: np.ndarray, g: np.ndarray, values: np.ndarray
    ) -> pd.DataFrame:
        keys = [x for x in map(self.run.definition.options.get, ("unit", "time")) if x in frame.columns]
        table = pd.DataFrame(values, columns=COLUMNS)
        table.insert(0, "equation", np.array(self._layout.names)[g])
        labels = frame[keys].iloc[row].reset_index(drop=True)
        return pd.concat([labels, table], axis=1).set_axis(frame.index[row])

    def tables(self) -> dict[str, pd.DataFrame]:
        if self.run.definition.structure["effect"] == "none":
            return {}
        equations = pd.Index(self._layout.names, name="equation")
        shares = interval_table(self.run.definition.shares(self.run.draws(2000)), 0.9, equations)
        return {"Share of unexplained variance that is due to unit effects, with 90% intervals": shares}

    def figures(self) -> dict[str, Figure]:
        layout, system = self._layout, self.run.definition.system
        beta = self.run.definition.beta(self.run.draws(2000))
        caption = "Coefficients times their regressors' sd, with 50% and 95% intervals"
        figures = {caption: plots.coefficients(layout, beta, system.equation)}
        if self.run.definition.structure["effect"] != "none":
            table = self.unit_effects(200).iloc[:, -len(COLUMNS) :]
            figures["Unit effects in rank order, with 90% intervals"] = plots.effects(layout.names, table)
        return figures

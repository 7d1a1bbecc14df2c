"""Inequality, Lorenz curves, forecasts and regressor effects from a fit to grouped incomes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelbayes.data import formulas, tables
from panelbayes.errors import DataWarning, InputError, choice, listing, warn, whole
from panelbayes.machine import require_memory
from panelbayes.models.fit import Finding
from panelbayes.models.grouped import plots
from panelbayes.models.grouped.measures import Family
from panelbayes.models.grouped.regressors import per_key
from panelbayes.models.state_space import StateSpaceFit

if TYPE_CHECKING:
    from panelbayes.models.grouped.model import GroupedIncome

_DIMS = ("chain", "draw", "unit", "time")
_NUDGE = 1e-4


class GroupedIncomeFit(StateSpaceFit):
    """Results are draws by unit and time, from about `draws` of the posterior's (None for all).

    They are NaN before a unit's first period.
    """

    model: "GroupedIncome"

    def parameters(self, draws: int | None = 1000) -> xr.Dataset:
        """a, b, p and q (those that the family has), with b in the data's currency."""
        h = self._states(draws)
        family = self._family(h)
        return _labelled(h, {name: getattr(family, name) for name in self.model._parameters})

    def inequality(
        self,
        draws: int | None = 1000,
        *,
        top: Sequence[float] = (0.1, 0.01),
        poverty: Sequence[float] = (0.5, 0.6),
        poverty_line: float | None = None,
    ) -> xr.Dataset:
        """`gini`, `median`, `mean`, `theil`, `top_share`, `poverty_rate` and `mean_exists`.

        top: the richest fractions, whose shares of income are wanted.
        poverty: poverty lines as fractions of the median.
        poverty_line: a line in the data's currency, which adds `absolute_poverty_rate`.
        Where a draw has no mean (a q <= 1), all that needs one is NaN, with a warning.
        """
        return self._measures(self._states(draws), top, poverty, poverty_line)

    def lorenz(self, population: Sequence[float] | None = None, draws: int | None = 200) -> xr.DataArray:
        """The share of income held by the poorest fractions of the `population`; by default every 5%."""
        grid = (
            np.linspace(0, 1, 21) if population is None else _fractions("population", population, closed=True)
        )
        h = self._states(draws)
        family = self._family(h)
        _warn_of_missing_means(family)
        curves = np.stack([family.lorenz(u) for u in grid], axis=-1)
        return xr.DataArray(
            curves, {d: h[d] for d in _DIMS} | {"population": grid}, (*_DIMS, "population"), "lorenz"
        )

    def forecast(
        self,
        periods: int,
        data: Any = None,
        draws: int | None = 1000,
        *,
        random_seed: int = 0,
        top: Sequence[float] = (0.1, 0.01),
        poverty: Sequence[float] = (0.5, 0.6),
        poverty_line: float | None = None,
    ) -> xr.Dataset:
        """`inequality()` for the next `periods`.

        data: the regressors, by time and, unless they are common to all, by unit.
        """
        model, space, rng = self.model, self.model._space, np.random.default_rng(random_seed)
        future = model._layout.grid.length + np.arange(whole("periods", periods))
        past, (phi, sigma, beta) = self._states(draws), self._transitions(draws)
        require_memory(
            80.0 * past[..., 0, :].size * periods, f"A forecast of {periods:,} periods", "Ask for fewer."
        )
        z, x = self._future_regressors(future, data), past.values[..., -1, :]
        h = np.empty((*x.shape[:-1], periods, x.shape[-1]))
        for t in range(periods):
            drift = (beta * z[:, t]) @ np.eye(len(space.moving))[space.owner]
            x = x.copy()
            x[..., space.moving] = (
                phi * x[..., space.moving] + drift + sigma * rng.standard_normal(drift.shape)
            )
            h[..., t, :] = x
        coords = {d: past[d] for d in past.dims} | {"time": model._layout.grid.coords(future)}
        return self._measures(xr.DataArray(h, coords, past.dims), top, poverty, poverty_line)

    def gini_effects(self, periods: int = 1, draws: int | None = 200) -> xr.DataArray:
        """The change in the Gini per unit of each term, when the term has been higher for `periods`.

        A derivative, through all of a, p and q, at each unit and time.
        """
        model, space = self.model, self.model._space
        terms = [name for design in model._regressors.designs.values() for name in design.names]
        names = [name for name in dict.fromkeys(terms) if name != "Intercept"]
        if not names:
            raise InputError("The model has no regressors, so there are no effects on the Gini.")
        h, (phi, _, beta) = self._states(draws), self._transitions(draws)
        _warn_of_missing_means(self._family(h))
        built_up = (phi[..., None] ** np.arange(whole("periods", periods))).sum(axis=-1)
        effects = np.zeros((*h.shape[:-1], len(names)))
        for v, i in enumerate(space.moving):
            nudge = _NUDGE * np.eye(space.states)[i]
            slope = (self._family(h + nudge).gini() - self._family(h - nudge).gini()) / (2 * _NUDGE)
            for k in np.flatnonzero(space.owner == v):
                if terms[k] in names:
                    effects[..., names.index(terms[k])] += (
                        slope * (beta[..., k] * built_up[..., v])[..., None]
                    )
        return xr.DataArray(
            effects, {d: h[d] for d in _DIMS} | {"term": names}, (*_DIMS, "term"), "gini_effect"
        )

    def plot_inequality(
        self, units: Sequence[Any] | None = None, forecast: xr.Dataset | None = None
    ) -> Figure:
        """Medians and 90% bands of the main measures, for up to six `units`, with a `forecast()` if given."""
        h = self._states(300).sel(unit=self._chosen(units))
        return plots.inequality(self._measures(h, (0.1,), (0.6,), None), forecast)

    def plot_parameters(self, units: Sequence[Any] | None = None) -> Figure:
        """The paths of a, b, p and q."""
        found = self.parameters(400).sel(unit=self._chosen(units))
        return plots.paths({str(name): values for name, values in found.items()}, columns=2)

    def plot_lorenz(self, units: Sequence[Any] | None = None) -> Figure:
        """Lorenz curves in each unit's first and last period."""
        h = self._states(200).sel(unit=self._chosen(units))
        return plots.lorenz(h, self._family, self.model._layout.grid.labels(np.arange(h.sizes["time"])))

    def _monitored(self) -> xr.Dataset:
        """The parameters, and each unit's last states."""
        found, posterior = super()._monitored(), self.idata["posterior"].to_dataset()
        if "x" not in posterior or "x0" not in posterior:
            return found
        space = self.model._space
        last = posterior["x0"].copy()
        last.values[..., space.moving] = posterior["x"].values[
            :, :, np.searchsorted(space.cells, space.first[1:] - 1)
        ]
        return found.assign(last_state=last)

    def _findings(self) -> list[Finding]:
        found, share = super()._findings(), _share_without_mean(self._family(self._states(400)))
        if share > 0:
            message = f"{share:.2%} of the drawn distributions have no mean (a q <= 1), and so no Gini."
            found.append(
                Finding(
                    "caution", "Moments", message, "Add top groups, or try a family with fewer parameters."
                )
            )
        return found + self._variance_bound()

    def _variance_bound(self) -> list[Finding]:
        """Group means confine the posterior to a q > 2. Say so if it presses on that bound."""
        layout = self.model._layout
        rows = np.unique(layout.row[~np.isnan(layout.groups.mean)])
        if layout.groups.lognormal or not len(rows):
            return []
        family = Family.of(layout.groups, self.model._paths(self._draws(400))[:, rows])
        pressed = int(((family.a * family.q < 2.05).mean(axis=0) > 0.05).sum())
        if not pressed:
            return []
        message = f"Group means need a q > 2, and in {pressed:,} periods the posterior presses on that bound."
        return [Finding("problem", "Tail", message, "The tail may be heavier: fit the limits without means.")]

    def _after_sampling(self) -> None:
        super()._after_sampling()
        for finding in self._variance_bound():
            warn(f"{finding.message} {finding.advice}", DataWarning)

    def _tables(self) -> dict[str, pd.DataFrame]:
        found = self._measures(self._states(400).isel(time=[-1]), (0.1,), (0.6,), None).drop_vars(
            "mean_exists"
        )
        found = found.squeeze(["time", "top", "line"], drop=True)
        found = found.rename(top_share="top 10% share", poverty_rate="below 60% of median")
        return {
            "Inequality in the last period (posterior medians)": found.median(
                ["chain", "draw"]
            ).to_dataframe()
        }

    def _figures(self) -> dict[str, Figure]:
        found = {
            "Inequality": self.plot_inequality(),
            "Parameters of the distribution": self.plot_parameters(),
        }
        found["Lorenz curves"] = self.plot_lorenz()
        return found | ({"Update rate of the path": self.plot_update_rate()} if self._has_rates() else {})

    def _chosen(self, units: Sequence[Any] | None) -> list[Any]:
        known = self.model._layout.units
        wanted = known[:6] if units is None else [units] if np.isscalar(units) else units
        return [choice("unit", unit, known) for unit in wanted]

    def _states(self, draws: int | None) -> xr.DataArray:
        sample = self._thinned(None if draws is None else whole("draws", draws))
        coords = self._sample_coords(sample) | {"parameter": np.array(self.model._parameters)}
        h = self.model._paths(self._flat(sample))[:, self.model._space.cells].mT
        return self.model._by_period(h.reshape(*map(len, coords.values()), -1), coords).transpose(
            ..., "parameter"
        )

    def _family(self, h: xr.DataArray) -> Family:
        return Family.of(self.model._layout.groups, h.values, self.model.reference)

    def _transitions(self, draws: int | None) -> list[np.ndarray]:
        """phi, sigma and beta, as (chain, draw, unit, ...)."""
        sample, space = self._thinned(draws), self.model._space
        flat, lead = self._flat(sample), (sample.sizes["chain"], sample.sizes["draw"])
        sizes = {"phi": len(space.moving), "sigma": len(space.moving), "beta": len(space.owner)}
        found = [flat.get(name, np.empty(0)).reshape(*lead, len(space.spans), n) for name, n in sizes.items()]
        return [np.broadcast_to(x, (*lead, len(space.units), x.shape[-1])) for x in found]

    def _future_regressors(self, future: np.ndarray, data: Any) -> np.ndarray:
        """(units, periods, coefficients)."""
        layout, terms, options = self.model._layout, self.model._regressors, self.model._options
        unit, period = (
            np.repeat(np.arange(len(layout.units)), len(future)),
            np.tile(future, len(layout.units)),
        )
        table = pd.DataFrame(index=range(len(unit)))
        for name in terms.columns:
            if name == options["unit"]:
                table[name] = layout.units[unit]
            elif name == options["time"] and layout.grid.numbered:
                table[name] = layout.grid.labels(period)
            elif data is None:
                raise InputError(f"A forecast needs future values of {name!r}. Pass them as data.")
            else:
                frame = tables.as_frame(data)
                key, wanted = layout.grid.positions(frame), period
                if options["unit"] in frame.columns:
                    codes, labels = tables.labels(frame, options["unit"])
                    width = len(layout.units) + 1
                    key, wanted = (
                        key * width + layout.units.get_indexer(labels)[codes] + 1,
                        period * width + unit + 1,
                    )
                table[name] = per_key(frame, name, key).reindex(wanted).to_numpy()
                if (absent := table[name].isna().to_numpy()).any():
                    when = listing(layout.grid.labels(np.unique(period[absent])))
                    raise InputError(f"The forecast's data lack {name!r} for {when}.")
        for note in formulas.new_doubts(terms.designs.values(), table, options["time"]):
            warn(note, DataWarning)
        return terms.matrix(table).reshape(len(layout.units), len(future), len(terms.names))

    def _measures(self, h: xr.DataArray, top: Any, poverty: Any, line: float | None) -> xr.Dataset:
        top, poverty, family = _fractions("top", top), _fractions("poverty", poverty), self._family(h)
        if line is not None and not (isinstance(line, int | float | np.number) and 0 < line < np.inf):
            raise InputError(f"poverty_line must be a positive income, not {line!r}.")
        _warn_of_missing_means(family)
        with np.errstate(all="ignore"):
            median = family.quantile(0.5)
            plain = {"gini": family.gini(), "median": median, "mean": family.mean(), "theil": family.theil()}
            found = _labelled(h, plain | {"mean_exists": family.has_mean}).assign_coords(
                top=top, line=poverty
            )
            found["top_share"] = (*_DIMS, "top"), np.stack([1 - family.lorenz(1 - s) for s in top], axis=-1)
            found["poverty_rate"] = (
                (*_DIMS, "line"),
                np.stack([family.cdf(s * median) for s in poverty], axis=-1),
            )
            if line is not None:
                found["absolute_poverty_rate"] = _DIMS, family.cdf(line)
        return found


def _labelled(h: xr.DataArray, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: (_DIMS, x) for name, x in arrays.items()}, {d: h[d] for d in _DIMS})


def _fractions(name: str, values: Any, closed: bool = False) -> np.ndarray:
    found = np.atleast_1d(values)
    if found.dtype.kind in "fi" and found.ndim == 1 and found.size:
        inside = (found >= 0) & (found <= 1) if closed else (found > 0) & (found < 1)
        if inside.all():
            return found.astype(float)
    raise InputError(f"{name} must hold fractions between 0 and 1, not {values!r}.")


def _share_without_mean(family: Family) -> float:
    return float(1 - family.has_mean[~np.isnan(family.a)].mean())


def _warn_of_missing_means(family: Family) -> None:
    if (share := _share_without_mean(family)) > 0:
        warn(
            f"{share:.2%} of the drawn distributions have no mean (a q <= 1). Their mean, Gini, Theil "
            "index and income shares are NaN; summaries that skip NaN are conditional on a mean existing.",
            DataWarning,
        )

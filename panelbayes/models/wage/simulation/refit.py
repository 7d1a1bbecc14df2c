"""Mixtures fitted to the residuals after sampling, by maximum likelihood, with their size chosen by BIC."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, special

from panelbayes.errors import InputError
from panelbayes.inference import mixture
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT, variance
from panelbayes.models.wage import latents, paths, plots
from panelbayes.models.wage.layout import Layout
from panelbayes.models.wage.records import Parameters

type Laws = dict[str, np.ndarray]

_ENOUGH_SHOCKS = 200
_PER_COMPONENT = 10  # residuals
# In standard deviations. The floor keeps a component from collapsing on a few values.
_BIN, _SCALE_FLOOR = 0.01, 0.05


class Refit:
    """Mixtures fitted to residuals, from `fit.refit_mixtures()`.

    Attributes
    ----------
    residuals : dict of str to ndarray
        The values of each law, on the outcome's scale.
    bic : DataFrame
        One row for each law and size tried.

    Examples
    --------
    >>> data = pb.datasets.nlswork().query("idcode <= 50")
    >>> refit = pb.WagePanel("ln_wage ~ ttl_exp", data, unit="idcode", time="year").fit().refit_mixtures(2)
    """

    def __init__(self, residuals: dict[str, np.ndarray], max_components: int) -> None:
        self.residuals, self._laws, rows = residuals, {}, {}
        for name, values in residuals.items():
            if len(values) < 2 or not np.ptp(values):
                raise InputError(f"The law {name} has {len(values)} residuals, too few to fit.")
            laws = _fit_sizes(values, min(max_components, max(len(values) // _PER_COMPONENT, 1)))
            fits = np.array([mixture.log_likelihood(values, mixture.NO_NOISE, law) for law in laws])
            bic = (3 * np.arange(len(laws)) + 2) * np.log(len(values)) - 2 * fits
            self._laws[name] = laws[bic.argmin()]
            for k in range(len(laws)):
                rows[name, k + 1] = (len(values), fits[k], bic[k], k == bic.argmin())
        index = pd.MultiIndex.from_tuples(rows, names=["law", "components"])
        self.bic = pd.DataFrame(rows.values(), index, ["residuals", "log_likelihood", "bic", "chosen"])

    @property
    def mixtures(self) -> pd.DataFrame:
        """The weight, mean and scale (standard deviation) of every chosen component, narrowest first."""
        return mixture_table(self._laws)

    def plot(self) -> Figure:
        """The paper's figure 7: residuals, their mixture, and the normal with the same variance.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = refit.plot()
        """
        return plots.laws(self.residuals, self._laws)

    def __repr__(self) -> str:
        return self.mixtures.to_string(float_format="{:.4g}".format)


def named_laws(layout: Layout, p: Parameters) -> Laws:
    entries = layout.equations.entries
    names = ["first"] if entries is None else [f"first[{entry}]" for entry in entries]
    laws = dict(zip(names, p.first, strict=True)) | {"effect": p.effect, "shock": p.shock}
    return laws | ({"transitory": p.transitory} if p.is_transitory else {})


def residuals(rng: np.random.Generator, layout: Layout, p: Parameters) -> dict[str, np.ndarray]:
    """One draw of the errors given the data, each divided by its type's scale and its variance terms.

    What the data say nothing about would only repeat the fitted law, so effects are those of spells seen
    twice, and shocks those that involve no gap, unless hardly any do.
    """
    panel, seen = layout.panel, ~np.isnan(layout.panel.y)
    (_, _, means, labels), path = next(latents.redraw(rng, panel, [p], 1))
    errors = paths.standardised(panel, p, paths.errors(panel, p, means, path), labels.type)
    u, effects, shocks = errors.u, path.effects, errors.own_shocks(labels.shock)
    cells, later = panel.merged(np.ones(panel.spells, bool), seen), panel.later_cells
    second = np.isin(later - 1, panel.first_cells)
    clear = seen & cells[later - 1] & (second | cells[later - 2])
    found = [u[panel.group == g] for g in range(len(p.first))]
    found += [effects[np.unique(panel.owner[seen])], shocks[clear if clear.sum() >= _ENOUGH_SHOCKS else seen]]
    found += [errors.transitory[0, cells]] if p.is_transitory else []
    return dict(zip(named_laws(layout, p), found, strict=True))


def reshaped(layout: Layout, p: Parameters, refit: Refit) -> Parameters:
    """The parameters with the refitted shapes, each at zero mean and the standard deviation that it had."""
    if not isinstance(refit, Refit) or list(refit._laws) != list(own := named_laws(layout, p)):
        raise InputError(
            "mixtures must come from refit_mixtures() of a fit with the same entry groups and errors."
        )
    if p.tilts.size:
        raise InputError(
            "mixtures cannot be used with persistence='by_shock': each fitted component has its own rho."
        )
    laws = {name: stretched(refit._laws[name], variance(law)) for name, law in own.items()}
    first = [laws.pop(name) for name in own if name.startswith("first")]
    size = max(law.shape[1] for law in first)
    padded = np.array([np.pad(law, ((0, 0), (0, size - law.shape[1])), "edge") for law in first])
    for law, original in zip(padded, first, strict=True):
        law[WEIGHT, original.shape[1] :] = 0
    return p._replace(first=padded, **laws)  # type: ignore[arg-type]


def stretched(law: np.ndarray, target: float) -> np.ndarray:
    """The same shape with zero mean and the `target` variance."""
    factor = np.sqrt(target / variance(law))
    return np.array([law[WEIGHT], factor * (law[MEAN] - law[WEIGHT] @ law[MEAN]), factor * law[SCALE]])


def mixture_table(laws: Laws) -> pd.DataFrame:
    """Named laws as one row a component."""
    columns = ["weight", "mean", "scale"]
    parts = {name: pd.DataFrame(law.T, range(1, law.shape[1] + 1), columns) for name, law in laws.items()}
    return pd.concat(parts, names=["law", "component"])


def _fit_sizes(values: np.ndarray, largest: int) -> list[np.ndarray]:
    """The best law of each size. Each size starts from every way of splitting a component of the last."""
    centre, spread = values.mean(), values.std()
    scores = (values - centre) / spread
    _, bins, counts = np.unique(np.round(scores / _BIN), return_inverse=True, return_counts=True)
    points, shares = np.bincount(bins, scores) / counts, counts / len(values)
    best = [np.zeros((3, 1))]  # log weights, means and log scales
    for size in range(2, largest + 1):
        starts = []
        for k in range(size - 1):
            for change in ([0, 0.6 * np.exp(best[-1][SCALE, k]), 0], [0, 0, 0.5]):
                half = best[-1][:, k] - [np.log(2), 0, 0]
                starts.append(np.column_stack([np.delete(best[-1], k, axis=1), half + change, half - change]))
        bounds = [(-20, 20)] * size + [(points[0], points[-1])] * size + [(np.log(_SCALE_FLOOR), 10)] * size
        options = {"jac": True, "bounds": bounds, "method": "L-BFGS-B", "tol": 1e-10}
        found = [optimize.minimize(_loss, x.ravel(), (points, shares), **options) for x in starts]  # type: ignore[call-overload]
        best.append(min(found, key=lambda result: result.fun).x.reshape(3, size))
    laws = [np.array([special.softmax(x[0]), centre + spread * x[1], spread * np.exp(x[2])]) for x in best]
    return [np.ascontiguousarray(law[:, np.argsort(law[SCALE])]) for law in laws]


def _loss(x: np.ndarray, points: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the mean log density, up to a constant, and its gradient."""
    logits, means, log_scales = x.reshape(3, -1, 1)
    log_weights, scales = logits - np.logaddexp.reduce(logits), np.exp(log_scales)
    z = (points - means) / scales
    terms = log_weights - log_scales - 0.5 * z**2
    top = terms.max(axis=0)
    terms = np.exp(terms - top)
    total = terms.sum(axis=0)
    owned = terms * (shares / total)
    by_logit = owned.sum(axis=1) - np.exp(log_weights[:, 0])
    gradient = [by_logit, (owned * z / scales).sum(axis=1), (owned * (z**2 - 1)).sum(axis=1)]
    return -shares @ (top + np.log(total)), -np.concatenate(gradient)

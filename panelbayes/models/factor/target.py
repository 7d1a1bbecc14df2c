"""Between the graph's variables and the kernels' records."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from panelbayes.inference import priors
from panelbayes.inference.banded import ar_filters
from panelbayes.inference.graph import Graph, State
from panelbayes.models.factor.layout import LEVELS, Layout
from panelbayes.models.factor.parameters import log_likelihood
from panelbayes.models.factor.records import Extent, Panel, Point, add_common, unpack
from panelbayes.models.factor.symmetries import factor_log_prior

LOADINGS = tuple(f"{level}_loading" for level in LEVELS)
GAPS = "y_unobserved"
SCALES = "loading_scale"


class Parameters(NamedTuple):
    """The parameters in the kernels' shapes (see `records.Point`), perhaps with leading axes over draws."""

    loadings: np.ndarray
    constant: np.ndarray
    initial_mean: np.ndarray
    factor_pacf: np.ndarray
    error_pacf: np.ndarray
    variance: np.ndarray

    def at(self, draw: int) -> "Parameters":
        return Parameters(*(x[draw] for x in self))


def parameters(layout: Layout, values: Mapping[str, np.ndarray]) -> Parameters:
    """Read them by name, with zeros for those that this variant lacks. Loadings take in their scales."""
    n, count = len(layout.keys), len(layout.factor_names)
    leading = values["error_variance"].shape[:-1]

    def get(name: str, *shape: int) -> np.ndarray:
        return np.array(values[name], float, order="C") if name in values else np.zeros((*leading, *shape))

    loadings = np.concatenate([get(name, n, 0) for name in LOADINGS], axis=-1)
    return Parameters(
        loadings * values[SCALES][..., layout.columns] if SCALES in values else loadings,
        get("factor_constant", count),
        get("initial_mean", count),
        get("factor_pacf", count, layout.presample),
        get("error_pacf", n, 1),
        get("error_variance"),
    )


def named(layout: Layout, theta: Parameters | Point) -> State:
    """The inverse of `parameters`."""
    found = {f"{level}_loading": theta.loadings[:, span] for level, span in layout.spans.items()}
    found |= {"factor_constant": theta.constant, "error_variance": theta.variance}
    found[SCALES] = theta.scale if isinstance(theta, Point) else np.ones(len(theta.constant))
    return found | {name: getattr(theta, name) for name in ("initial_mean", "factor_pacf", "error_pacf")}


def _tree(layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A `Panel`'s blocks, chains and reach."""
    place, count = np.argsort(layout.order), len(layout.factor_names)
    blocks, reach = np.zeros((len(layout.blocks), 6), np.int64), np.zeros((count, 4), np.int64)
    for b, (_, _, factors, series, columns) in enumerate(layout.blocks):
        begin, stop = place[series[0]], layout.columns[series].max() + 1
        end, size = begin + len(series), factors.stop - factors.start
        blocks[b] = Extent(factors.start, size, stop, begin, end, columns.start)
        reach[factors] = [(begin, end, a, columns.stop) for a in range(columns.start, columns.stop)]
    leading = layout.columns[layout.first[:-1]][:, np.unique(blocks[:, -1])]
    return blocks, np.searchsorted(blocks[:, 0], leading).astype(np.int64, order="C"), reach


class FactorTarget:
    """The kernels hold the series in `layout.order`, and the graph in the layout's own."""

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self.layout, order = layout, layout.order
        (n, periods), count, width = layout.x.shape, len(layout.factor_names), layout.columns.shape[1]

        def by_series(name: str, family: int | None = None) -> np.ndarray:
            rows = graph.prior(name, family)
            return rows.reshape(n, -1, rows.shape[1])[order].reshape(rows.shape)

        loading_prior, free = np.zeros((2, n, width)), np.zeros(width, bool)
        for name, span in zip(LOADINGS, layout.spans.values(), strict=True):
            if graph.is_free(name):
                rows = by_series(name, priors.NORMAL)
                loading_prior[:, :, span], free[span] = (
                    rows[:, [priors.A, priors.B]].T.reshape(2, n, -1),
                    True,
                )
        blocks, chains, reach = _tree(layout)
        known = {*graph.free, *graph.fixed}
        self.panel = Panel(
            np.nan_to_num(layout.x[order]),
            np.isfinite(layout.x[order]).astype(float),
            blocks,
            chains,
            layout.columns[order],
            reach,
            layout.local,
            layout.presample,
            max(layout.error_lags, 1),
            loading_prior,
            np.flatnonzero(free).astype(np.int64),
            graph.prior("factor_constant", priors.NORMAL),
            graph.prior("factor_pacf"),
            by_series("error_pacf"),
            by_series("error_variance", priors.INVERSE_GAMMA),
            graph.prior(SCALES),
            count * (SCALES in known),
        )
        self._size = n * (width + self.panel.error_lags + 1 + periods)
        self._size += count * (periods + 2 * layout.presample + 2) + self.panel.scales
        at, back = unpack(np.arange(self._size, dtype=float), self.panel), np.argsort(order)
        at = at._replace(
            loadings=at.loadings[back], error_pacf=at.error_pacf[back], variance=at.variance[back]
        )
        places = named(layout, at) | {"factors": at.factors, GAPS: at.errors[back][np.isnan(layout.x)]}
        self._places = {name: x.astype(np.int64, order="C") for name, x in places.items() if name in known}
        self._scales = self._places[SCALES][self.panel.columns].ravel() if SCALES in known else None

    def pack(self, state: State) -> np.ndarray:
        """A state as one vector, with the values of the series where the kernels keep their errors."""
        flat = np.zeros(self._size)
        flat[-self.panel.x.size :] = self.panel.x.ravel()
        for name, place in self._places.items():
            flat[place] = state[name]
        if self._scales is not None:
            flat[: len(self._scales)] *= flat[self._scales]
        return flat

    def read(self, flat: np.ndarray, names: Sequence[str]) -> State:
        if self._scales is not None:
            flat = flat.copy()
            flat[: len(self._scales)] /= flat[self._scales]
        return {name: flat[self._places[name]] for name in names}

    def log_density(self, state: State) -> float:
        panel = self.panel
        point = unpack(self.pack(state), panel)
        add_common(point, panel, -1.0)
        filters = ar_filters(point.factor_pacf, False)
        total = log_likelihood(point, panel) - 0.5 * (1 - panel.seen).sum(axis=1) @ np.log(point.variance)
        total += sum(factor_log_prior(point, panel, filters, k) for k in range(len(filters)))
        total += priors.sum_log_prior(panel.error_pacf_prior, point.error_pacf.ravel())
        total += priors.sum_log_prior(panel.scale_prior, point.scale)
        return float(total + priors.sum_log_prior(panel.variance_prior, point.variance))

    def start(self, rng: np.random.Generator) -> State:
        """Principal components, each blurred with as much noise, and loadings and dynamics far apart."""
        layout, panel = self.layout, self.panel
        paths, loadings = layout.components
        size = np.sqrt(np.nanmean(layout.x[layout.order] ** 2, axis=1, keepdims=True))
        size[size == 0] = 1.0
        flat = np.zeros(self._size)
        point = unpack(flat, panel)
        point.factors[:] = np.pad(paths, ((0, 0), (panel.lags, 0))) + rng.normal(size=point.factors.shape)
        point.factors[:] /= np.sqrt(2)
        point.loadings[:] = loadings[layout.order] + 0.5 * size * rng.normal(size=loadings.shape)
        point.constant[:] = rng.normal(0, 0.3, point.constant.shape)
        point.factor_pacf[:] = rng.uniform(-0.5, 0.8, point.factor_pacf.shape)
        point.error_pacf[:] = rng.uniform(-0.5, 0.8, point.error_pacf.shape)
        point.variance[:] = size[:, 0] ** 2 * rng.uniform(0.1, 1, len(size))
        point.errors[:] = size * rng.normal(size=point.errors.shape)
        point.scale[:] = rng.uniform(0.2, 0.6, point.scale.shape)
        return self.read(flat, [name for name in self._places if name != "initial_mean"])

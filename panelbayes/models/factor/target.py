"""Between the graph's variables and the kernels' records."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from panelbayes.inference import priors
from panelbayes.inference.banded import ar_filters
from panelbayes.inference.graph import Graph, State
from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.parameters import log_likelihood
from panelbayes.models.factor.records import Panel, Point, add_common, unpack
from panelbayes.models.factor.symmetries import factor_log_prior

LOADINGS = ("world_loading", "local_loading")
GAPS = "y_unobserved"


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
    """Read them by name, with zeros for those that this variant lacks."""
    n, count = len(layout.keys), len(layout.factor_names)
    leading = values["error_variance"].shape[:-1]

    def get(name: str, *shape: int) -> np.ndarray:
        return np.array(values[name], float, order="C") if name in values else np.zeros((*leading, *shape))

    return Parameters(
        np.concatenate([get(name, n, 0) for name in LOADINGS], axis=-1),
        get("factor_constant", count),
        get("initial_mean", count),
        get("factor_pacf", count, layout.presample),
        get("error_pacf", n, 1),
        get("error_variance"),
    )


def named(layout: Layout, theta: Parameters | Point) -> State:
    """The inverse of `parameters`."""
    found = dict(zip(LOADINGS, np.split(theta.loadings, [layout.world], axis=1), strict=True))
    found |= {"factor_constant": theta.constant, "error_variance": theta.variance}
    return found | {name: getattr(theta, name) for name in ("initial_mean", "factor_pacf", "error_pacf")}


class FactorTarget:
    def __init__(self, graph: Graph, layout: Layout) -> None:
        self.layout = layout
        (n, periods), count, width = layout.x.shape, len(layout.factor_names), layout.world + layout.local
        reach = np.zeros((count, 3), np.int64)
        for factors, series, block in layout.blocks:
            reach[factors] = [(series.start, series.stop, a) for a in range(block.start, block.stop)]
        loading_prior, free = np.zeros((2, n, width)), []
        blocks = dict(zip(LOADINGS, np.split(np.arange(width), [layout.world]), strict=True))
        for name, columns in blocks.items():
            if graph.is_free(name):
                rows = graph.prior(name, priors.NORMAL)
                loading_prior[:, :, columns] = rows[:, [priors.A, priors.B]].T.reshape(2, n, -1)
                free += list(columns)
        self.panel = Panel(
            np.nan_to_num(layout.x),
            np.isfinite(layout.x).astype(float),
            layout.first,
            layout.columns,
            reach,
            layout.world,
            layout.presample,
            max(layout.error_lags, 1),
            loading_prior,
            np.array([free[0], free[-1] + 1] if free else [0, 0], np.int64),
            graph.prior("factor_constant", priors.NORMAL),
            graph.prior("factor_pacf"),
            graph.prior("error_pacf"),
            graph.prior("error_variance", priors.INVERSE_GAMMA),
        )
        self._size = n * (width + self.panel.error_lags + 1 + periods)
        self._size += count * (periods + 2 * layout.presample + 2)
        at = unpack(np.arange(self._size, dtype=float), self.panel)
        places = named(layout, at) | {"factors": at.factors, GAPS: at.errors[self.panel.seen == 0]}
        known = {*graph.free, *graph.fixed}
        self._places = {name: x.astype(np.int64, order="C") for name, x in places.items() if name in known}

    def pack(self, state: State) -> np.ndarray:
        """A state as one vector, with the values of the series where the kernels keep their errors."""
        flat = np.zeros(self._size)
        flat[-self.panel.x.size :] = self.panel.x.ravel()
        for name, place in self._places.items():
            flat[place] = state[name]
        return flat

    def read(self, flat: np.ndarray, names: Sequence[str]) -> State:
        return {name: flat[self._places[name]] for name in names}

    def log_density(self, state: State) -> float:
        panel = self.panel
        point = unpack(self.pack(state), panel)
        add_common(point, panel, -1.0)
        filters = ar_filters(point.factor_pacf, False)
        total = log_likelihood(point, panel) - 0.5 * (1 - panel.seen).sum(axis=1) @ np.log(point.variance)
        total += sum(factor_log_prior(point, panel, filters, k) for k in range(len(filters)))
        total += priors.sum_log_prior(panel.error_pacf_prior, point.error_pacf.ravel())
        return float(total + priors.sum_log_prior(panel.variance_prior, point.variance))

    def start(self, rng: np.random.Generator) -> State:
        """Principal components, each blurred with as much noise, and loadings and dynamics far apart."""
        layout, panel = self.layout, self.panel
        paths, loadings = layout.components
        size = np.sqrt(np.nanmean(layout.x**2, axis=1, keepdims=True))
        size[size == 0] = 1.0
        flat = np.zeros(self._size)
        point = unpack(flat, panel)
        point.factors[:] = np.pad(paths, ((0, 0), (panel.lags, 0))) + rng.normal(size=point.factors.shape)
        point.factors[:] /= np.sqrt(2)
        point.loadings[:] = loadings + 0.5 * size * rng.normal(size=loadings.shape)
        point.constant[:] = rng.normal(0, 0.3, point.constant.shape)
        point.factor_pacf[:] = rng.uniform(-0.5, 0.8, point.factor_pacf.shape)
        point.error_pacf[:] = rng.uniform(-0.5, 0.8, point.error_pacf.shape)
        point.variance[:] = size[:, 0] ** 2 * rng.uniform(0.1, 1, len(size))
        point.errors[:] = size * rng.normal(size=point.errors.shape)
        return self.read(flat, [name for name in self._places if name != "initial_mean"])

"""The priors that hold unless the user gives others."""

import numpy as np
from scipy import linalg

from panelbayes.core.prior import Prior, Setting
from panelbayes.models.factor.layout import Layout, signs
from panelbayes.models.factor.target import SCALES

_LEAN = 0.6  # of regional loadings towards what groups share: more invents factors, less leaves modes


def default_priors(layout: Layout, paper: bool, standardized: bool, scaled: bool) -> dict[str, Setting]:
    """The paper's appendix A.1. The default differs in the error variances, and if `scaled` in loadings."""
    paths, centres = layout.components
    size = np.ones((len(layout.keys), 1))
    if not (standardized or paper):
        size = np.sqrt(np.nanmean(layout.x**2, axis=1, keepdims=True))
        size[size == 0] = 1.0

    def persistent(order: int) -> Prior:
        return Prior("Normal", mu=0.9 * np.eye(order)[0], sigma=1)

    def loadings(level: str) -> Prior:
        if not scaled:
            return Prior("Normal", mu=centres[:, layout.spans[level]], sigma=size)
        if level != "regional":
            return Prior("Normal", mu=0, sigma=size)
        return Prior("Normal", mu=_LEAN * size * _shared(layout, size), sigma=np.sqrt(1 - _LEAN**2) * size)

    found: dict[str, Setting] = {f"{x}_loading": loadings(x) for x in layout.spans if getattr(layout, x)}
    if layout.blocks:
        found |= {SCALES: Prior("HalfNormal", sigma=0.5)} if scaled else {}
        found |= {"factor_constant": Prior("Normal", mu=0, sigma=1), "initial_mean": paths[:, 0]}
        if layout.lags:
            found["factor_pacf"] = persistent(layout.lags)
    if layout.error_lags:
        found["error_pacf"] = persistent(layout.error_lags)
    beta = (0.0005 if paper else 0.05) * size[:, 0] ** 2
    return found | {"error_variance": Prior("InverseGamma", alpha=1, beta=beta)}


def _shared(layout: Layout, size: np.ndarray) -> np.ndarray:
    """(N, R): the directions in which different groups of a region move together, beside the world's.

    They are eigenvectors of the covariances between groups, since those within one hold its local factors.
    Each has a mean square of one in its region, or is zero if its eigenvalue is not positive.
    """
    paths, centres = layout.components
    rest = (layout.x - layout.common(centres, paths, layout.spans["world"])) / size
    rest = np.nan_to_num(rest) / np.sqrt(np.isfinite(rest).sum(axis=1, keepdims=True))
    groups = np.repeat(np.arange(len(layout.groups)), np.diff(layout.first))
    found = np.zeros((len(rest), layout.regional))
    for series in (block.series for block in layout.blocks if block.level == "regional"):
        n, count = len(series), min(layout.regional, len(series))
        between = rest[series] @ rest[series].T * (groups[series, None] != groups[series])
        values, vectors = linalg.eigh(between, subset_by_index=(n - count, n - 1))
        vectors *= signs(vectors, vectors.T @ rest[series]) * np.sqrt(n) * (values > 1e-8)
        found[series, :count] = vectors[:, ::-1]
    return found

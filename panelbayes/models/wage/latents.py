"""Effects and gaps given the parameters."""

from collections.abc import Iterable, Iterator

import numpy as np

from panelbayes.inference import mixture
from panelbayes.inference.mixture import NO_NOISE, WEIGHT
from panelbayes.models.wage import kalman, paths
from panelbayes.models.wage.records import Means, Panel, Parameters

BURN_IN = 60  # sweeps of labels and latents, from labels drawn from their prior
_REDRAW_BUDGET = 1e8  # rows x draws x sweeps of the labels


def prior_labels(chances: np.ndarray, law: np.ndarray) -> np.ndarray:
    """A component for each uniform number."""
    return np.searchsorted(np.cumsum(law[WEIGHT, :-1]), chances).astype(np.uint8)


def effect_labels(
    chances: np.ndarray, law: np.ndarray, estimate: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The effects' labels with the effects integrated out, from `kalman.effect_evidence`."""
    labels, informed = prior_labels(chances, law), np.isfinite(variance)
    labels[informed] = mixture.labels_at(chances[informed], estimate[informed], variance[informed], law)
    return labels


def draw(
    rng: np.random.Generator, panel: Panel, p: Parameters, means: Means, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An exact draw of the effects and the gaps given the shock labels."""
    return draw_at(rng.random(panel.spells), rng.standard_normal(panel.cells), panel, p, means, labels)


def draw_at(
    chances: np.ndarray, normals: np.ndarray, panel: Panel, p: Parameters, means: Means, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`draw` from a uniform number for each spell and a standard normal one for each cell."""
    components = np.zeros(panel.spells, np.uint8)
    if p.effect.shape[1] > 1:
        components = effect_labels(chances, p.effect, *kalman.effect_evidence(panel, p, means, labels))
    return kalman.draw_latents(normals, panel, p, means, labels, components)


def affordable_sweeps(panel: Panel, draws: int) -> int:
    return int(np.clip(_REDRAW_BUDGET / (draws * len(panel.y)), 5, 40))


def redraw(
    rng: np.random.Generator, panel: Panel, values: Iterable[Parameters], sweeps: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Effects, gaps and shocks for each value of the parameters in turn.

    With normal shocks each draw is exact. With a mixture, labels and latents alternate `sweeps` times
    from the draw before, and BURN_IN times more at the start.
    """
    labels = None
    for p in values:
        means = paths.means(panel, p)
        count = sweeps if labels is not None else sweeps + BURN_IN
        if labels is None:
            labels = prior_labels(rng.random(len(panel.y)), p.shock)
        for _ in range(count if p.shock.shape[1] > 1 else 1):
            effects, gaps = draw(rng, panel, p, means, labels)
            shocks = paths.shocks(panel, p, means, effects, gaps)
            labels = mixture.draw_labels(rng, shocks, NO_NOISE, p.shock)
        yield effects, gaps, shocks

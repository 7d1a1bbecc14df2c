"""Serial correlation of the errors, which the model leaves out and the units' effects hide."""

import numpy as np

from panelbayes.diagnostics.findings import Finding
from panelbayes.models.sur.specification import Equation

_CLEAR, _LARGE = 3.5, 0.1  # standard errors, and a correlation, from which it is reported


def excess(equation: Equation, y: np.ndarray) -> tuple[float, float]:
    """The correlation of successive within residuals, less what taking out the units' means makes of it;
    and that over its standard error (Born and Breitung, 2016). NaN if no unit has three rows."""
    residuals, sizes = equation.within(y), np.repeat(equation.sizes, equation.sizes)[1:]
    before = residuals[:-1] * ((np.diff(equation.unit) == 0) & (sizes > 2))
    terms = np.bincount(equation.unit[1:], before * (residuals[1:] + before / np.maximum(sizes - 1, 1)))
    with np.errstate(invalid="ignore"):
        return terms.sum() / (before @ before), terms.sum() / np.sqrt(terms @ terms)


def findings(name: str, equation: Equation) -> list[Finding]:
    correlation, score = excess(equation, equation.y)
    pairs = (equation.sizes - 1)[equation.sizes > 2]
    # The score cannot pass the root of the number of units, so few units get a lower bar. The correlation's
    # plain standard error then guards against a false alarm.
    clear = abs(score) > min(_CLEAR, 0.6 * np.sqrt(len(pairs)))
    if not (clear and abs(correlation) > max(_LARGE, _CLEAR / np.sqrt(pairs.sum()))):
        return []
    message = (
        f"Successive errors of {name} have a correlation of {correlation:.2f} within units, which the model "
        f"leaves out, so its intervals are probably too {'narrow' if correlation > 0 else 'wide'}. "
        "A short panel understates that correlation."
    )
    advice = "Report model.mle(cov_type='clustered') beside the posterior."
    return [Finding("caution", "Serial correlation", message, advice)]

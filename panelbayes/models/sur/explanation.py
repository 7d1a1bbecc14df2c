"""The regression system in equations and words."""

from collections.abc import Mapping, Sequence

from panelbayes.core.explanation import Explanation

_PARAMETERS = {
    "beta": ("β", "The effect of one unit of a regressor on an equation's outcome, labelled equation:term"),
    "effect_sd": ("", "The standard deviation of the units' lasting effects α in each equation"),
    "effect_corr": ("", "The correlation of a unit's effects in two equations"),
    "error_sd": ("", "The standard deviation of the passing errors u in each equation"),
    "error_corr": ("", "The correlation of two equations' errors in the same row"),
}


def explain(formulas: Sequence[str], structure: Mapping[str, str]) -> Explanation:
    """structure: the effect and the error are "correlated" or "diagonal"; the effect may be "none"."""
    has_effect = structure["effect"] != "none"
    across = {
        kind: ("correlated" if form == "correlated" else "independent") + " across equations"
        for kind, form in structure.items()
    }
    system = "y_{it} = X_{it} β + " + "α_{i} + " * has_effect + "u_{it}"
    equations = {system: f"For unit i in period t, one row for each of: {'; '.join(formulas)}."}
    if has_effect:
        law = "Σ_{α}" if structure["effect"] == "correlated" else "diag Σ_{α}"
        equations[f"α_{{i}} ~ N(0, {law})"] = f"The unit's effects: unrelated to X, and {across['effect']}."
    law = "Σ_{u}" if structure["error"] == "correlated" else "diag Σ_{u}"
    equations[f"u_{{it}} ~ N(0, {law})"] = f"The errors: independent over time, and {across['error']}."
    return Explanation(equations, _PARAMETERS)

"""Grouped incomes in equations and words."""

from panelbayes.core.explanation import Explanation
from panelbayes.inference.statespace.target import HYPER

_HELD = {"singh-maddala": "p = 1", "dagum": "q = 1", "beta2": "a = 1", "fisk": "p = q = 1"}
_SAMPLING = {
    "brackets": "the number of people in each bracket of income",
    "quantiles": "the incomes that divide people into groups",
    "shares": "each group's share of all income",
}
_PARAMETERS = {
    "phi": ("φ", "The persistence of the log of each of the family's parameters"),
    "beta": ("β", "Its drift, and the effects of any regressors z on it"),
    "sigma": ("σ", "The standard deviation of its shocks"),
    HYPER: ("", "The standard deviation of the prior of φ and β"),
    "misfit_sd": ("ω", "How far the true groups stray from the family's: 0.05 is about 5%"),
    "misfit_phi": ("κ", "The persistence of that misfit"),
    "tail_sd": ("", "The same as ω, for the mean income of the top group"),
    "precision": ("", "The size of a simple random sample whose errors would be those of the tables"),
    "last_state": ("x_{iT}", "The logs of the family's parameters in the last period"),
}


def explain(family: str, design: str, misfit: bool) -> Explanation:
    if family == "lognormal":
        law, words = "log y ~ N(log b, 1 / a^{2})", "Incomes y are lognormal, with median b."
    else:
        law = "F(y) = I(d; p, q),  logit d = a log(y / b)" + (
            f",  {_HELD[family]}" if family in _HELD else ""
        )
        words = (
            "The share of people with an income under y, where I is the incomplete beta function. b sets the "
            "level of incomes and a their equality; a larger p thins the lower tail, a larger q the upper."
        )
    equations = {
        law: words,
        "x_{it} = φ x_{i,t−1} + z_{it} β + N(0, σ^{2})": (
            "The log of each parameter that moves, in unit i and period t; b is relative to a typical income."
        ),
    }
    survey = f"The table gives features f of a sample: {_SAMPLING[design]}, with any means."
    if not misfit:
        return Explanation(equations | {"f_{it} ~ sampling from F_{it}": survey}, _PARAMETERS)
    equations["f_{it} ~ sampling around f(F_{it}) + λ m_{it}"] = f"{survey} Each has a fixed loading λ."
    equations["m_{it} = κ m_{i,t−1} + N(0, (1 − κ^{2}) ω^{2})"] = (
        "The misfit of each feature, by which the true distribution departs from the family."
    )
    return Explanation(equations, _PARAMETERS)

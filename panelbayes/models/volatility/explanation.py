"""Stochastic volatility in equations and words."""

from panelbayes.core.explanation import Explanation

_PARAMETERS = {
    "phi": ("φ", "The persistence of the log variance: near 1, calm and turbulent spells last long"),
    "sigma": ("σ", "The standard deviation of the shocks to the log variance"),
    "scale": ("s", "The standard deviation of a return when x is zero"),
    "beta": ("β", "The effects of the regressors z on the log variance"),
    "nu": ("ν", "The errors' degrees of freedom: the fewer, the heavier their tails"),
    "leverage": ("ρ", "Negative if a fall raises the next period's volatility"),
    "mu": ("μ", "The effects of the terms m on the mean return"),
}


def explain(mean: bool, regressors: bool, student: bool, leverage: bool) -> Explanation:
    error = "λ_{t}^{1/2} " * student + "e_{t}"
    path = "x_{t} = φ x_{t−1} + " + "z_{t} β + " * regressors + "σ η_{t}"
    equations = {
        "y_{t} = " + "m_{t} μ + " * mean + "s exp(x_{t} / 2) " + error: "The return, with e standard normal.",
        path: "Its log variance, with η standard normal.",
    }
    if student:
        words = "These factors make the errors Student-t with variance one."
        equations["λ_{t} ~ InverseGamma(ν / 2, ν / 2 − 1)"] = words
    if leverage:
        equations["corr(e_{t}, η_{t+1}) = ρ"] = "A return is correlated with the next shock to the variance."
    return Explanation(equations, _PARAMETERS)

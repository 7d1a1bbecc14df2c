"""The paper's estimates for twelve groups, and registers simulated from them."""

import tomllib
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.errors import InputError, choice, whole
from panelbayes.inference import mixture
from panelbayes.inference.chains import generator
from panelbayes.inference.mixture import SCALE, WEIGHT
from panelbayes.machine import require_memory
from panelbayes.models.wage import paths
from panelbayes.models.wage.simulation.refit import mixture_table, stretched
from panelbayes.sizes import LIMITS, at_most

_MOST_PEOPLE = 10**9
_ENTRIES = ("leaver", "other")
_LAWS = (*_ENTRIES, "effect", "shock")


class Preset:
    """The wage process that Bækgaard (2013, Tables A2 and A3) estimated for one Danish group.

    Each law has the shape in Table A3, centred at zero and stretched to the variance in Table A2.

    Parameters
    ----------
    sex : {"male", "female"}
        The group's sex.
    education : str
        "primary", "secondary", "vocational", "short_tertiary", "medium_tertiary" or "long_tertiary".
    mixtures : bool, default True
        False gives normal laws with the same variances.

    Examples
    --------
    >>> preset = pb.simulation.Preset("male", "primary")
    """

    def __init__(self, sex: str, education: str, *, mixtures: bool = True) -> None:
        groups = tomllib.loads(Path(__file__).with_name("baekgaard.toml").read_text(encoding="utf-8"))
        groups = groups[choice("sex", sex, groups)]
        self._printed = groups[choice("education", education, groups)]
        choice("mixtures", mixtures, [True, False])
        self._title = f"Preset({sex!r}, {education!r}, mixtures={mixtures})"
        self._laws = {name: _law(self._printed[name], mixtures) for name in _LAWS}

    @property
    def parameters(self) -> pd.Series:
        """The dynamic parameters and standard deviations, named as in `fit.summary()`."""
        printed = self._printed
        values = {name: printed[name] for name in ("gamma", "rho_first", "rho")}
        values |= {f"phi[{entry}]": printed["phi"][entry] for entry in _ENTRIES}
        values |= {f"first_sd[{entry}]": printed[entry]["variance"] ** 0.5 for entry in _ENTRIES}
        values |= {f"{name}_sd": printed[name]["variance"] ** 0.5 for name in ("effect", "shock")}
        return pd.Series(values, name="value")

    @property
    def mixtures(self) -> pd.DataFrame:
        """The weight, mean and scale (standard deviation) of every component, narrowest first."""
        names = {entry: f"first[{entry}]" for entry in _ENTRIES}
        return mixture_table({names.get(name, name): law for name, law in self._laws.items()})

    def simulate(
        self,
        people: int,
        years: int,
        *,
        coefficients: Any = (),
        first_coefficients: Any = None,
        level: float = 5.0,
        leavers: float = 0.2,
        missing: float = 0.0,
        random_seed: int | None = None,
    ) -> pd.DataFrame:
        """A register of log wages from this process.

        Parameters
        ----------
        people, years : int
            Its size.
        coefficients : list of float, optional
            `beta`, one for each covariate. Covariates are independent of each other and standard normal,
            with half their variance between people, and are stored in single precision.
        first_coefficients : list of float, optional
            `beta_first`; by default the long-run coefficients, beta / (1 - gamma).
        level : float, default 5.0
            The mean log wage. The intercepts are `level` at first and `level * (1 - gamma)` later.
        leavers : float, default 0.2
            The chance that `entry` is "leaver" (from education) rather than "other".
        missing : float, default 0.0
            The expected share of all wages left blank, at random but never in the first year.
        random_seed : int, optional
            Of the random numbers.

        Returns
        -------
        DataFrame
            One row a person and year.

        Examples
        --------
        >>> list(preset.simulate(100, 5, coefficients=[0.1]))
        ['person', 'year', 'entry', 'ln_wage', 'x1']
        """
        people = at_most("people", whole("people", people), _MOST_PEOPLE)
        years = at_most("years", whole("years", years), LIMITS["periods"])
        gamma, rho_first, rho = (self._printed[name] for name in ("gamma", "rho_first", "rho"))
        beta = _vector("coefficients", coefficients)
        beta_first = beta / (1 - gamma)
        if first_coefficients is not None:
            beta_first = _vector("first_coefficients", first_coefficients)
        if len(beta_first) != len(beta):
            raise InputError(f"There are {len(beta)} coefficients but {len(beta_first)} first_coefficients.")
        _require_between("level", level, -1e100, 1e100)
        _require_between("leavers", leavers, 0, 1)
        _require_between("missing", missing, 0, (years - 1) / years)
        require_memory(people * years * (4 * len(beta) + 80), "The register", "Simulate fewer people.")

        rng = generator(random_seed)
        group = (rng.random(people) >= leavers).astype(np.int8)
        u = np.choose(group, [mixture.draw(rng, self._laws[entry], people) for entry in _ENTRIES])
        phi = np.array([self._printed["phi"][entry] for entry in _ENTRIES])
        constant = level * (1 - gamma) + phi[group] * u + mixture.draw(rng, self._laws["effect"], people)
        shocks = mixture.draw(rng, self._laws["shock"], people * (years - 1))
        blank = rng.random((people, years - 1)) * (years - 1) < missing * years

        y = np.column_stack([level + u, np.repeat(constant[:, None], years - 1, axis=1)])
        covariates = np.empty((len(beta), people, years), np.float32)
        for x, at_first, later in zip(covariates, beta_first, beta, strict=True):
            rng.standard_normal(dtype=np.float32, out=x)
            x += rng.standard_normal((people, 1), np.float32)
            x *= 0.5**0.5
            y += x * np.r_[at_first, np.full(years - 1, later)]
        start = np.arange(people + 1) * (years - 1)
        rhos = np.tile(np.where(np.arange(years - 1), rho, rho_first), people)
        wages = paths.outcomes(start, y[:, 0] - u, u, gamma, np.array([y[:, 1:].ravel(), rhos, shocks]))
        y[:, 1:] = np.where(blank, np.nan, wages.reshape(y.shape)[:, 1:])

        columns = {
            "person": np.repeat(np.arange(1, people + 1), years),
            "year": np.tile(np.arange(1, years + 1), people),
            "entry": pd.Categorical.from_codes(np.repeat(group, years), _ENTRIES),
            "ln_wage": y.ravel(),
        }
        return pd.DataFrame(columns | {f"x{j}": x.ravel() for j, x in enumerate(covariates, 1)}, copy=False)

    def __repr__(self) -> str:
        return self._title


def _law(printed: dict[str, Any], mixtures: bool) -> np.ndarray:
    if not mixtures:
        return np.array([[1.0], [0.0], [printed["variance"] ** 0.5]])
    law = np.array([printed["weights"], printed["means"], np.sqrt(printed["variances"])])
    law[WEIGHT] /= law[WEIGHT].sum()
    return stretched(law[:, np.argsort(law[SCALE], kind="stable")], printed["variance"])


def _vector(name: str, values: Any) -> np.ndarray:
    try:
        vector = np.array(values, float)
    except (TypeError, ValueError):
        vector = np.array(np.nan)
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError(f"{name} must be a list of finite numbers, one for each covariate, not {values!r}.")
    return vector


def _require_between(name: str, value: Any, lower: float, upper: float) -> None:
    if not isinstance(value, Real) or not lower <= float(value) <= upper:
        raise InputError(f"{name} must be a number from {lower:g} to {upper:g}, not {value!r}.")

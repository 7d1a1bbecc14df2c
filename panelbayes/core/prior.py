"""Priors as plain specifications, which a study file and a saved fit can hold."""

import inspect
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm

from panelbayes.errors import InputError, choice, unknown
from panelbayes.inference.distributions import ScaledBeta, SqrtInverseGamma
from panelbayes.inference.graph import support

type Setting = Prior | np.ndarray  # an array fixes the variable

_DISTRIBUTIONS: dict[str, Any] = {
    name: member
    for name, member in vars(pm.distributions).items()
    if inspect.isclass(member) and issubclass(member, pm.Continuous) and member is not pm.Continuous
} | {"ScaledBeta": ScaledBeta, "SqrtInverseGamma": SqrtInverseGamma}


class Prior:
    """A continuous PyMC distribution by name, which a study file and a saved fit can hold.

    Parameters
    ----------
    distribution : str
        Its name in PyMC; or "ScaledBeta" (alpha, beta, lower, upper), or "SqrtInverseGamma" (alpha, beta).
    **parameters
        Numbers, arrays that broadcast over the variable, or other priors.

    Examples
    --------
    >>> pb.Prior("Uniform", lower=0, upper=1)
    Uniform(lower=0, upper=1)
    """

    def __init__(self, distribution: str, **parameters: Any) -> None:
        self.distribution = choice("distribution", distribution, _DISTRIBUTIONS)
        signature = inspect.signature(_DISTRIBUTIONS[distribution].dist).parameters.values()
        known = [p.name for p in signature if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        for name in parameters:
            if name not in known:
                raise unknown(f"{distribution} parameter", name, known)
        self.parameters = {key: as_setting(x, f"{distribution}'s {key}") for key, x in parameters.items()}
        if any(isinstance(self.parameters.get(side), Prior) for side in ("lower", "upper")):
            raise InputError(f"The bounds of a {distribution} prior must be numbers, not priors.")
        for name in {"sigma", "tau", "nu", "lam", "a", "b"} & set(parameters):
            value = self.parameters[name]
            may_be_zero = distribution in ("SkewStudentT", "Rice")
            if not (may_be_zero or isinstance(value, Prior)) and np.any(value <= 0):
                raise InputError(f"{distribution}'s {name} must be positive, not {parameters[name]}.")

    def __repr__(self) -> str:
        return f"{self.distribution}({', '.join(f'{k}={describe(v)}' for k, v in self.parameters.items())})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and to_json(self) == to_json(other)

    def __hash__(self) -> int:
        return hash(str(to_json(self)))


def describe(setting: Setting) -> str:
    if isinstance(setting, Prior):
        return repr(setting)
    values = [f"{x:.4g}" for x in setting.ravel()]
    return values[0] if len(set(values)) == 1 else f"[{', '.join(values)}]"


def as_setting(value: Any, what: str) -> Setting:
    """A Prior, the mapping that `to_json` makes of one, or numbers."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, Mapping) and "distribution" in value:
        return Prior(**value)
    if isinstance(value, Real | list | tuple | np.ndarray):
        try:
            array = np.array(value, dtype=float)
            if not np.isnan(array).any():
                return array
        except (TypeError, ValueError):
            pass
    raise InputError(f"{what} must be a pb.Prior or numbers, not {value!r}.")


def to_json(setting: Setting) -> Any:
    if isinstance(setting, Prior):
        return {"distribution": setting.distribution} | {k: to_json(v) for k, v in setting.parameters.items()}
    return setting.tolist()


def overrides(priors: Any) -> dict[str, Any]:
    """The `priors` argument as a JSON mapping, in which the key "base" names the set it starts from."""
    if priors is None or isinstance(priors, str):
        priors = {"base": priors}
    if not isinstance(priors, Mapping):
        raise InputError(
            f"priors must be 'paper' or a mapping from variable names to priors, not {priors!r}."
        )
    found = {name: value for name, value in priors.items() if value is not None}
    base = {}
    if "base" in found:
        base["base"] = choice("set of priors", found.pop("base"), ["default", "paper"])
    return base | {name: to_json(as_setting(x, f"The prior of {name!r}")) for name, x in found.items()}


def variable(name: str, setting: Setting, dims: tuple[str, ...], lower: float, upper: float) -> Any:
    """Add a variable to the model in context. A prior that reaches past the bounds is truncated to them."""
    shape = tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)
    try:
        if not isinstance(setting, Prior):
            if not np.all((setting > lower) & (setting < upper)):
                raise ValueError(f"a fixed value must lie strictly between {lower:g} and {upper:g}")
            return pm.Data(name, np.broadcast_to(setting, shape).copy(), dims=dims or None)
        return _random_variable(name, setting, dims, shape, lower, upper)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"The prior of {name!r}, {describe(setting)}, cannot be used: {error}.") from error


def _random_variable(
    name: str, prior: Prior, dims: tuple[str, ...], shape: tuple[int, ...], lower: float, upper: float
) -> Any:
    kind = _DISTRIBUTIONS[prior.distribution]
    parameters = {
        key: variable(f"{name}_{key}", value, (), -np.inf, np.inf) if isinstance(value, Prior) else value
        for key, value in prior.parameters.items()
    }
    plain = kind.dist(**parameters)
    own = tuple(1 if n is None else n for n in plain.type.shape)
    if len(own) > len(shape) or any(n not in (1, m) for n, m in zip(own[::-1], shape[::-1], strict=False)):
        raise ValueError(f"its shape is {own} and the variable's is {shape}")
    low, high = support(plain)
    if np.any(np.maximum(low, lower) >= np.minimum(high, upper)):
        raise ValueError(f"it has no mass between {lower:g} and {upper:g}")
    options = {"dims": dims or None, "shape": shape}
    if np.all(low >= lower) and np.all(high <= upper):
        return kind(name, **parameters, **options)
    bounds = {"lower": np.maximum(low, lower), "upper": np.minimum(high, upper)}
    bounds = {side: value for side, value in bounds.items() if np.all(np.isfinite(value))}
    if kind in (pm.Normal, pm.TruncatedNormal):
        default = {"sigma": None if "tau" in parameters else 1.0}
        return pm.TruncatedNormal(name, **default | parameters | bounds, **options)
    if kind in (pm.Uniform, pm.Flat, pm.HalfFlat) and len(bounds) == 2:
        return pm.Uniform(name, **bounds, **options)
    if kind is pm.Flat and lower == 0:
        return pm.HalfFlat(name, **options)
    return pm.Truncated(name, plain, **bounds, **options)

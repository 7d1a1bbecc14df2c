"""Two priors that the papers use and PyMC lacks, and the default transforms of all distributions."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous, PositiveContinuous, bounded_cont_transform
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pytensor.tensor.random.op import RandomVariable


def default_transform(rv: Any) -> Any:
    """The transform that PyMC gives a random variable, or None. PyMC has no public name for this."""
    return _default_transform(rv.owner.op, rv)


def _filled(size: Any, value: Any) -> Any:
    return value if rv_size_is_none(size) else pt.full(size, value)


class _SqrtInverseGammaRV(RandomVariable):
    name = "sqrt_invgamma"
    signature = "(),()->()"
    dtype = "floatX"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, alpha: Any, beta: Any, size: Any) -> Any:
        return np.maximum(rng.gamma(alpha, 1 / beta, size), 1e-300) ** -0.5


class SqrtInverseGamma(PositiveContinuous):
    """A standard deviation whose square is InverseGamma(alpha, beta)."""

    rv_op = _SqrtInverseGammaRV()

    @classmethod
    def dist(cls, alpha: Any, beta: Any, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor(alpha).astype(float), pt.as_tensor(beta).astype(float)], **kwargs)

    def support_point(rv: Any, size: Any, alpha: Any, beta: Any) -> Any:
        return _filled(size, pt.sqrt(beta / (alpha + 0.5)))

    def logp(value: Any, alpha: Any, beta: Any) -> Any:
        density = pm.logp(pm.InverseGamma.dist(alpha, beta), value**2) + pt.log(2 * value)
        return pt.switch(pt.gt(value, 0), density, -np.inf)


class _ScaledBetaRV(RandomVariable):
    name = "scaled_beta"
    signature = "(),(),(),()->()"
    dtype = "floatX"

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, alpha: Any, beta: Any, lower: Any, upper: Any, size: Any
    ) -> Any:
        return lower + (upper - lower) * rng.beta(alpha, beta, size)


class ScaledBeta(BoundedContinuous):
    """Beta(alpha, beta) stretched over (lower, upper)."""

    rv_op = _ScaledBetaRV()
    bound_args_indices = (4, 5)

    @classmethod
    def dist(cls, alpha: Any, beta: Any, lower: Any = -1.0, upper: Any = 1.0, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor(p).astype(float) for p in (alpha, beta, lower, upper)], **kwargs)

    def support_point(rv: Any, size: Any, alpha: Any, beta: Any, lower: Any, upper: Any) -> Any:
        return _filled(size, lower + (upper - lower) * alpha / (alpha + beta))

    def logp(value: Any, alpha: Any, beta: Any, lower: Any, upper: Any) -> Any:
        return pm.logp(pm.Beta.dist(alpha, beta), (value - lower) / (upper - lower)) - pt.log(upper - lower)


@_default_transform.register(_ScaledBetaRV)
def _scaled_beta_transform(op: Any, rv: Any) -> Any:
    return bounded_cont_transform(op, rv, ScaledBeta.bound_args_indices)

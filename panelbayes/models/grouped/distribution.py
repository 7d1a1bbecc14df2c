"""The generalised beta distribution of the second kind, for PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import betaln, check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

_UNDERFLOW = -600.0  # a tail whose leading term is below this, in logs, is taken from its continued fraction


def log_density(z: Any, p: Any, q: Any) -> Any:
    """Of z = a log(y / b), the logit of a Beta(p, q) variable."""
    return -p * pt.softplus(-z) - q * pt.softplus(z) - betaln(p, q)


def log_tails(z: Any, p: Any, q: Any) -> tuple[Any, Any]:
    """log P(Z < z) and log P(Z > z) for finite z. The farther tail is the nearer one's complement."""
    lower = pt.lt(z, pt.log((p + 1) / (q + 1)))
    density = log_density(z, p, q)
    z, p, q = pt.switch(lower, z, -z), pt.switch(lower, p, q), pt.switch(lower, q, p)
    d, remote = pt.sigmoid(z), pt.lt(density, _UNDERFLOW) | pt.lt(z, _UNDERFLOW)
    far = pt.switch(remote, d, 0.0)
    inner = (q - 1) * far / ((p + 1) * (p + 2)) / (1 - (p + 1) * (p + q + 1) * far / ((p + 2) * (p + 3)))
    fraction = density - pt.log(p) - pt.log1p(-(p + q) * far / (p + 1) / (1 + inner))
    near = pt.switch(remote, fraction, pt.log(pt.betainc(p, q, pt.switch(remote, p / (p + q), d))))
    other = pt.log1mexp(near)
    return pt.switch(lower, near, other), pt.switch(lower, other, near)


def family_tails(z: Any, p: Any, q: Any, lognormal: bool) -> tuple[Any, Any]:
    """`log_tails`, or those of a standard normal."""
    return tuple(pm.logcdf(pm.Normal.dist(), side) for side in (z, -z)) if lognormal else log_tails(z, p, q)


def log_groups(top: np.ndarray, below: Any, above: Any) -> Any:
    """The log chance of each group, from the tail it lies in. `top` marks the groups without a limit."""
    bottom, end = np.roll(top, 1), np.cumsum(~top) - 1
    middle = end[~top & ~bottom]
    low = pt.lt(below[middle], np.log(0.5))
    large = pt.switch(low, below[middle], above[middle - 1])
    small = pt.switch(low, below[middle - 1], above[middle])
    pieces = pt.concatenate([below[end[bottom]], large + pt.log1mexp(small - large), above[end[top]]])
    return pieces[np.argsort(np.concatenate([np.flatnonzero(m) for m in (bottom, ~top & ~bottom, top)]))]


class _GB2RV(RandomVariable):
    name = "gb2"
    signature = "(),(),(),()->()"
    dtype = "floatX"
    _print_name = ("GB2", "\\operatorname{GB2}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, a: Any, b: Any, p: Any, q: Any, size: Any) -> Any:
        size = np.broadcast(a, b, p, q).shape if size is None else size
        # Gamma(s) is Gamma(s + 1) U^(1 / s), which in logs does not underflow for a small shape.
        top, bottom = (np.log(rng.gamma(s + 1, size=size)) - rng.exponential(size=size) / s for s in (p, q))
        return b * np.exp((top - bottom) / a)


class GB2(PositiveContinuous):
    """The generalised beta distribution of the second kind: F(y) = I(d; p, q), where logit d = a log(y / b).

    In a model, write `GB2(name, a, b, p, q)`, as for any PyMC distribution.

    Parameters
    ----------
    a, p, q : tensor_like
        Positive shapes. The lower tail falls like y^(a p) and the upper like y^(-a q).
    b : tensor_like
        The scale, in the units of y.

    Examples
    --------
    >>> import pymc as pm
    >>> incomes = pb.GB2.dist(a=3, b=100, p=1, q=1)
    """

    rv_op = _GB2RV()

    @classmethod
    def dist(cls, a: Any, b: Any, p: Any, q: Any, **kwargs: Any) -> Any:
        """The distribution, outside any model.

        Parameters
        ----------
        a, b, p, q : tensor_like
            As in the class. They broadcast together.

        Returns
        -------
        TensorVariable
            Of their shape, or of the `size` given.

        Examples
        --------
        >>> pb.GB2.dist(3, 100, 1, 1, size=5).type.shape
        (5,)
        """
        return super().dist([pt.as_tensor(x).astype(float) for x in (a, b, p, q)], **kwargs)

    def support_point(rv: Any, size: Any, a: Any, b: Any, p: Any, q: Any) -> Any:
        """Where PyMC starts a chain: b (p / q)^(1 / a).

        Parameters
        ----------
        rv, size : TensorVariable
            The variable and its size, which PyMC passes.
        a, b, p, q : tensor_like
            As in the class.

        Returns
        -------
        TensorVariable
            In the units of b.

        Examples
        --------
        >>> start = pm.distributions.distribution.support_point(incomes)
        """
        point = b * (p / q) ** (1 / a)
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(value: Any, a: Any, b: Any, p: Any, q: Any) -> Any:
        """The log density, which `pm.logp` calls.

        Parameters
        ----------
        value : tensor_like
            Incomes, in the units of b.
        a, b, p, q : tensor_like
            As in the class.

        Returns
        -------
        TensorVariable
            Of the shape to which the arguments broadcast.

        Examples
        --------
        >>> density = pm.logp(incomes, 100.0)
        """
        y = _interior(value)
        density = log_density(a * (pt.log(y) - pt.log(b)), p, q) + pt.log(a) - pt.log(y)
        return _finished(value, density, -np.inf, -np.inf, a, b, p, q)

    def logcdf(value: Any, a: Any, b: Any, p: Any, q: Any) -> Any:
        """The log of the share below an income, which `pm.logcdf` calls.

        Parameters
        ----------
        value : tensor_like
            Incomes, in the units of b.
        a, b, p, q : tensor_like
            As in the class.

        Returns
        -------
        TensorVariable
            Of the shape to which the arguments broadcast.

        Examples
        --------
        >>> below = pm.logcdf(incomes, 100.0)
        """
        tail = log_tails(a * (pt.log(_interior(value)) - pt.log(b)), p, q)[0]
        return _finished(value, tail, -np.inf, 0.0, a, b, p, q)

    def logccdf(value: Any, a: Any, b: Any, p: Any, q: Any) -> Any:
        """The log of the share above an income, which `pm.logccdf` calls.

        Parameters
        ----------
        value : tensor_like
            Incomes, in the units of b.
        a, b, p, q : tensor_like
            As in the class.

        Returns
        -------
        TensorVariable
            Of the shape to which the arguments broadcast.

        Examples
        --------
        >>> above = pm.logccdf(incomes, 100.0)
        """
        tail = log_tails(a * (pt.log(_interior(value)) - pt.log(b)), p, q)[1]
        return _finished(value, tail, 0.0, -np.inf, a, b, p, q)


def _interior(value: Any) -> Any:
    return pt.switch(pt.le(value, 0) | pt.isinf(value), 1.0, pt.cast(value, "float64"))


def _finished(value: Any, inside: Any, at_zero: float, at_infinity: float, *parameters: Any) -> Any:
    result = pt.switch(pt.le(value, 0), at_zero, pt.switch(pt.isinf(value), at_infinity, inside))
    return check_parameters(result, *(x > 0 for x in parameters), msg="a, b, p, q > 0")

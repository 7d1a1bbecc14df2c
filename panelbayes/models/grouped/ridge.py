"""A shift of all a block's states along the family's curved ridge, with the coefficients following.

The ridge is straight for the shear but bent for the transitions, so a walk on the linear model crosses it in
short steps. Here the straightened path is shifted, and the coefficients take up, by least squares, what that
does to the innovations. The opposite shift undoes both, and the map keeps volume.
"""

from typing import NamedTuple

import numpy as np

from panelbayes.inference.statespace import shear
from panelbayes.inference.statespace.gaussian import DRIFT, PHI, SD
from panelbayes.models.grouped import linear
from panelbayes.models.grouped.collapsed import Point, Setting
from panelbayes.models.grouped.linear import Block

_ROUNDING = 1e-10


class Ridge(NamedTuple):
    """Nothing in it depends on what the shift changes."""

    direction: np.ndarray  # (surveys, states)
    coefficients: np.ndarray  # the free ones' places in theta
    response: np.ndarray  # (coefficients, surveys x states) from a change in the innovations to theirs

    @classmethod
    def of(cls, block: Block, setting: Setting, theta: np.ndarray) -> "Ridge":
        direction, places = setting.shear.basis[..., 0], np.arange(len(theta))
        if len(block.group.moving) == direction.shape[1]:  # an eigenvector then, of either sign
            direction = direction * np.copysign(1.0, direction @ direction[0])[:, None]
        own = places[2 * len(block.group.moving) :][: len(block.group.owner)]
        theta = np.where(np.isin(places, own), 0.0, theta)  # or their rounding could decide the rank
        law, own = linear.law_at_surveys(block, theta), own[block.free[own]]
        weights = 1 / np.where(law[:, SD] > 0, law[:, SD], np.inf).ravel()
        drifts = [(linear.law_at_surveys(block, theta + (places == k)) - law)[:, DRIFT] for k in own]
        design = (np.reshape(drifts, (len(own), len(weights))) * weights).T
        response = np.linalg.pinv(design, _ROUNDING) * weights
        return cls(direction, own, response)

    def shift(
        self, setting: Setting, point: Point, theta: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The new path and theta. None if a state without noise would leave its law."""
        path, theta = point.path + length * self.direction, theta.copy()
        change = shear.bend(setting.shear, path, False) - point.h
        change -= setting.law[:, PHI] * np.roll(change, 1, axis=0)
        theta[self.coefficients] += self.response @ change.ravel()
        return None if (np.abs(change[setting.law[:, SD] == 0]) > _ROUNDING).any() else (path, theta)

"""How much work a kept draw needs, judged from the chains' own warm-up and reviewed at their end.

The second half of warm-up tells how fast they mix. If that may be too slow, they go on in a trial, whose
length doubles until the answer is clear. That choice does not depend on the number of draws, and nothing
here depends on the clock.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from panelbayes.diagnostics import convergence
from panelbayes.inference.chains import SETTLED, Arrays, Chain, Plan, Segment, new_chain

BUDGET = 100.0  # milliseconds for a kept draw, by `Definition.cost`: seven CPU minutes for a default fit
MOST_SWEEPS = 64
# Effective draws for each kept one. Under a quarter, R-hat passes 1.01 by chance too often.
_ENOUGH, _AIM = 0.25, 0.4
_GLANCE = 200  # draws, in fewer of which a rate short of the aim is not trusted to be enough
_NARROW = 0.8 * _ENOUGH  # a rate above this, in under two glances, may have missed by chance
_CLEAR = 100  # effective draws, from which a trial's rate is taken as known
_APART = 3  # fewer for each chain, at the end of a trial, mean separate modes that more sweeps would not join
_TRIAL = 100  # its greatest length, in draws with the most sweeps
_ROOM = 4  # times its sweeps that a reserve must be allowed, to do better than chains that do cross
_FULL_LENGTH = 1000  # draws, fewer of which are a first look that is not reviewed
_DOUBLINGS = 2  # at most; one if a draw is over the budget already
_HOPE = 2  # R-hat's excess falls as the length grows, and may be this many times too high by chance


def most_sweeps(sweeps: int, cost: float) -> int:
    """The cap, for a sweep of this cost. Even a dear one may get half as many again."""
    return max(3 * sweeps // 2, min(MOST_SWEEPS, int(BUDGET / cost)))


@dataclass(frozen=True)
class Judge:
    """A `runner.Job`'s judge. monitored: from draws by chain to the (chain, draw, scalar) that must mix."""

    plan: Plan
    monitored: Callable[[Arrays], np.ndarray]
    wariness: tuple[float, float, float] = 0.0, 0.0, 0.0

    def __call__(self, chains: list[Chain], watched: list[Segment]) -> tuple[list[Chain], bool]:
        """The chains as they should go on, and whether what was watched still counts."""
        plan, length = self.plan.of(chains[0]), len(watched[0].draws[self.plan.keep[0]])
        begin = length // 4 if length > plan.tune else 0  # a slow chain may still be arriving
        draws = {name: np.stack([x.draws[name][begin:] for x in watched]) for name in plan.keep}
        effective = convergence.least_ess(self.monitored(draws))
        rate, longest = effective / (len(chains) * (length - begin)), _TRIAL * plan.most // plan.sweeps
        apart, slow = effective < _APART * len(chains), rate < _ENOUGH
        unclear = (apart or effective < _CLEAR) if slow else (rate < _AIM and length < _GLANCE)
        if slow and not self.wariness[0] and self.wariness[1]:  # a miss costs many times the sweeps
            unclear |= rate > _NARROW and length < 2 * _GLANCE
        if unclear and length < longest:
            return _with(chains, trial=min(length, longest - length)), True
        fewest = int(plan.most * self.wariness[slow * (1 + apart)])
        if not slow:
            return _with(chains, trial=SETTLED, sweeps=fewest * (fewest > plan.sweeps)), False
        capped = rate * plan.most / plan.sweeps < _ENOUGH
        if plan.reserve is not None and (apart or (capped and plan.reserve.most >= _ROOM * plan.sweeps)):
            return [_begun_again(plan.reserve, chain) for chain in chains], False
        sweeps = fewest if apart else min(max(math.ceil(plan.sweeps * _AIM / rate), fewest), plan.most)
        return _with(chains, trial=SETTLED, sweeps=sweeps), False


@dataclass(frozen=True)
class Review:
    """A `runner.Job`'s review: chains go on if R-hat is high, and a length within reach may mend it."""

    monitored: Callable[[Arrays], np.ndarray]
    cost: float  # of a draw with the fewest sweeps

    def __call__(self, chains: list[Chain], made: list[Segment]) -> bool:
        left = (_DOUBLINGS if self.cost <= BUDGET else 1) - chains[0].doublings
        stride = len(next(iter(made[0].draws.values()))) // _FULL_LENGTH
        if chains[0].adopted or not (left and stride):
            return False
        excess = self._excess(made, stride)  # ranking all of a long run would take seconds
        if stride > 1 and excess > 0.5:
            excess = self._excess(made, 1)
        return 1 < excess <= _HOPE * 2**left

    def _excess(self, made: list[Segment], stride: int) -> float:
        """Of the largest R-hat over one, as a multiple of what is allowed."""
        draws = {name: np.stack([x.draws[name][::stride] for x in made]) for name in made[0].draws}
        r_hat = np.fmax.reduce(convergence.r_hat(xr.DataArray(self.monitored(draws))), initial=1.0)
        return float(r_hat - 1) / (convergence.R_HAT_LIMIT - 1)


def _with(chains: list[Chain], **changes: int) -> list[Chain]:
    return [dataclasses.replace(chain, **changes) for chain in chains]  # type: ignore[arg-type]


def _begun_again(plan: Plan, chain: Chain) -> Chain:
    """From where it is, with the steps that were held in reserve."""
    return dataclasses.replace(new_chain(plan, chain.state, chain.rng), seconds=chain.seconds, reserve=True)
